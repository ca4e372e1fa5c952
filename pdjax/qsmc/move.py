"""SCALE as a move for the one particle loop, in the preconditioner's coordinates z.

A particle follows a proposal whose transitions are known, and its weight makes up the difference
from an operator that has π as its limit. With r = κz + ∇log π, that difference is

    killed     ρ = -φ̂(x)                                  see `laplacian.killing_rate`
    Langevin   ρ = (r̂(x)/2 - m)·ξ/σ - ½ div r̂(x)          for the step x = mean + σξ

where the proposal's drift is m - κz/2. For any anchor c and hazard λ fixed at the last stop,
multiplying the weight by exp(-cs) over a time s, and by 1 + (ρ + c)/λ at an event, is unbiased.
With c = φ at the last stop, only the *change* in φ has to stay below λ for the weight to keep
its sign. Layers prove that it does; otherwise λ follows the changes that the particle has seen.
"""

import dataclasses
import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pdjax.core import randomness
from pdjax.core.status import Status, flag
from pdjax.qsmc import layers
from pdjax.qsmc.proposals import gaussian_moments, student_step
from pdjax.smc import loop, weights
from pdjax.subsampling.laplacian import Draw, Laplacian, killing_rate
from pdjax.subsampling.laplacian_bounds import RowLimits, half_range, matrix_norm
from pdjax.tracing.compiling import apart

MOST_BOOST = 64.0
_LONGEST_GAP = 3.0  # in mean gaps; cutting there gives the steps Gaussian tails
_MEMORY = 0.9  # of the roughness, from one stop to the next
_DOOMED = 7.0  # the fall in log-weight past which a particle plays roulette
_EVENTS_PER_LAYER = 2.0
_WIDEST_LAYER = 3.0


class Rates(NamedTuple):
    """What sets the event rate. Nothing here changes the mean of a weight, only its spread."""

    floor: Any  # the least rate
    unit: Any  # the posterior's least variance in z, which is the unit of time
    radii: Any  # a grid of ‖z‖, on which the next two are given
    steady: Any  # the size of the rows' noise in ρ
    singular: Any  # the same for the part of order s^(-1/2)
    given: Any  # the user's rate: None, a number, or a function of the free position
    row_limits: RowLimits | None  # for layers


class Particle(NamedTuple):
    """A position, with what was learnt there. Fields that a scheme does not use are None."""

    position: jax.Array
    anchor: jax.Array  # φ, from the estimator's sure part
    residual: jax.Array  # r, likewise
    roughness: jax.Array  # ‖∇φ‖ or ‖∇r‖, as lately seen; for layers, a bound on ‖∇r‖
    loss: jax.Array  # the fall in log-weight since the resampling time, against a typical particle
    half_width: jax.Array | None  # of the next layer


class _Step(NamedTuple):
    position: jax.Array
    time: jax.Array
    event: jax.Array
    hazard: jax.Array
    score: Any = None  # -∇log q
    excess: Any = 0.0  # what the proposal itself adds to ρ
    limit: Any = None  # the certified bound on |ρ + c|
    half_width: Any = None


class _Chance(NamedTuple):
    clock: jax.Array  # Exp(1)
    roulette: jax.Array  # Exp(1)
    normal: jax.Array
    step_key: jax.Array
    row_key: jax.Array  # one for each row to be drawn


def _chance(key: jax.Array, position: jax.Array, rows: int) -> _Chance:
    """A move's random numbers, drawn together because each draw is slow to compile."""
    (lanes, size), dtype = position.shape, position.dtype
    ends = list(itertools.accumulate([1, lanes * rows, 2 * lanes, lanes * size]))
    low, high = layers.words(key, ends[-1])
    keys = randomness.wrapped(jnp.stack([low[: ends[1]], high[: ends[1]]], axis=1))
    bits = randomness.as_bits(low, high, dtype)
    clock, roulette = -jnp.log(randomness.as_uniform(bits[ends[1] : ends[2]], dtype)).reshape(2, -1)
    normal = apart(functools.partial(randomness.as_normal, dtype=dtype), bits[ends[2] :])
    return _Chance(clock, roulette, normal.reshape(lanes, size), keys[0], keys[1:])


def _norm(vectors: jax.Array) -> jax.Array:
    return jnp.linalg.norm(vectors, axis=-1)


def _interpolated(x: jax.Array, knots: jax.Array, values: jax.Array) -> jax.Array:
    """`jnp.interp`, without the loop of its search."""
    left = jnp.sum(x[:, None] > knots[1:-1], axis=1)
    share = jnp.minimum((x - knots[left]) / (knots[left + 1] - knots[left]), 1)
    return values[left] + share * (values[left + 1] - values[left])


@dataclasses.dataclass(frozen=True)
class Scheme:
    """One variant of SCALE. It is hashable, so compiled code can be keyed on it."""

    operator: str
    proposal: str
    positive: bool
    degrees: tuple[float, float]

    @property
    def pull(self) -> float:
        """κ: 1 if the proposal is drawn toward the centre, else 0."""
        return float(self.proposal in ("ou", "guided"))

    @property
    def killed(self) -> bool:
        """Whether the operator is the killed one."""
        return self.operator == "killed"

    def _settle(self, z: jax.Array, draw: Draw, rates: Rates) -> Particle:
        """A particle at z that remembers nothing."""
        _, gradient, laplacian, hessian = draw.sure
        residual, size = self.pull * z - gradient, z.shape[-1]
        anchor = killing_rate(z, gradient, gradient, laplacian, self.pull)
        if self.positive:
            roughness = matrix_norm(self.pull * jnp.eye(size, dtype=z.dtype) - hessian)
        elif self.killed:
            roughness = _norm(residual) / rates.unit
        else:
            roughness = jnp.abs(self.pull * size - laplacian) / math.sqrt(size)
        half_width = jnp.full_like(anchor, jnp.sqrt(rates.unit) / 4) if self.positive else None
        return Particle(z, anchor, residual, roughness, jnp.zeros_like(anchor), half_width)

    def particles(self, z: jax.Array, estimator: Laplacian, rates: Rates) -> Particle:
        """Particles at the positions z, of shape (N, d)."""
        return self._settle(z, estimator.draw(None, z), rates)

    def _given_rate(self, z: jax.Array, estimator: Laplacian, rates: Rates) -> jax.Array:
        if not callable(rates.given):
            return jnp.full(len(z), rates.given, z.dtype)
        rate = jax.vmap(lambda z: rates.given(estimator.preconditioner.locate(z)))(z)
        # A rate of zero would drop ρ from the weight, and bias it.
        return jnp.where((rate > 0) & (rate < jnp.inf), rate, jnp.nan)

    def _hazard(self, old: Particle, estimator: Laplacian, rates: Rates) -> tuple[Any, Any]:
        """λ₀ and δ of the hazard λ₀ + δ/√s."""
        zero = jnp.zeros_like(old.anchor)
        if rates.given is not None:
            given = self._given_rate(old.position, estimator, rates)
            return (given, zero) if self.killed else (zero, given)
        steady = singular = zero
        if estimator.order is not None:
            distance, far = _norm(old.position), estimator.is_far(old.position)
            steady = jnp.where(far, 0, _interpolated(distance, rates.radii, rates.steady))
            singular = jnp.where(far, 0, _interpolated(distance, rates.radii, rates.singular))
        if self.killed:
            return rates.floor + steady + 3 * old.roughness ** (2 / 3), zero
        singular += 0.25 / jnp.sqrt(rates.unit)
        if self.proposal != "guided":
            singular += 2.5 * _norm(old.residual) + jnp.sqrt(old.roughness)
        return rates.floor + steady + 8 * old.roughness, singular

    def _guide(self, old: Particle) -> Any:
        return old.residual / 2 if self.proposal == "guided" else 0.0

    def _free_step(
        self,
        chance: _Chance,
        old: Particle,
        remaining: Any,
        estimator: Laplacian,
        rates: Rates,
        boost: Any,
    ) -> _Step:
        y = old.position
        steady, singular = (boost * part for part in self._hazard(old, estimator, rates))
        draw = chance.clock
        root = jnp.maximum(draw / (singular + jnp.sqrt(singular**2 + steady * draw)), 1e-15)
        limit = (
            remaining if rates.given is not None else jnp.minimum(remaining, _LONGEST_GAP / steady)
        )
        event, time = root**2 < limit, jnp.minimum(root**2, limit)
        hazard = steady + singular / root
        if self.proposal == "student":
            shift, excess = student_step(chance.step_key, time, y.shape[-1], self.degrees)
            return _Step(y + shift, time, event, hazard, excess=excess)
        mean, spread = gaussian_moments(y, self._guide(old), time, self.pull)
        normal = chance.normal
        return _Step(mean + spread * normal, time, event, hazard, score=normal / spread)

    def _layered_step(
        self,
        chance: _Chance,
        old: Particle,
        remaining: Any,
        estimator: Laplacian,
        rates: Rates,
        boost: Any,
    ) -> _Step:
        assert old.half_width is not None and rates.row_limits is not None
        y, half_width, size = old.position, old.half_width, old.position.shape[-1]
        typical = layers.typical_exit_time(size) * half_width**2
        longest = jnp.minimum(remaining, 2 * typical) if self.pull else remaining
        # The OU path is exp(-t/2)(y + B(exp(t) - 1)), so it sweeps toward the centre as well.
        swept = -jnp.expm1(-self.pull * longest / 2) * _norm(y)
        radius = half_width * math.sqrt(size) + swept
        local = old.residual, old.roughness, radius, self.pull, remaining > 0
        limit = half_range(estimator, rates.row_limits, y, *local)
        least = rates.floor if rates.given is None else self._given_rate(y, estimator, rates)
        hazard = jnp.maximum(1.001 * limit, least)

        # A layer with a useless bound is given up, and a narrower one tried.
        events = limit * typical
        usable = events < 1000 * _EVENTS_PER_LAYER
        gap = chance.clock / hazard
        planned = jnp.where(usable, jnp.minimum(gap, longest), 0)
        clock = jnp.expm1(planned) if self.pull else planned
        shift, clock, exits = layers.within_box(chance.step_key, half_width, clock, size)
        time = jnp.where(exits, jnp.log1p(clock) if self.pull else clock, planned)
        position = (y + shift) * jnp.exp(-self.pull * time / 2)[:, None]
        change = jnp.clip((_EVENTS_PER_LAYER / events) ** 0.25, 0.25, 1.5)
        half_width = jnp.minimum(half_width * change, _WIDEST_LAYER * jnp.sqrt(rates.unit))
        event = usable & ~exits & (gap < longest)
        return _Step(position, time, event, hazard, limit=limit, half_width=half_width)

    def _rho(self, old: Particle, step: _Step, draw: Draw) -> jax.Array:
        x = step.position
        if self.killed:
            first, second = draw.gradients
            return step.excess - killing_rate(x, first, second, draw.laplacian, self.pull)
        drift = (self.pull * x - draw.gradients.mean(axis=0)) / 2 - self._guide(old)
        return jnp.sum(drift * step.score, axis=-1) + (draw.laplacian - self.pull * x.shape[-1]) / 2

    def _remember(self, old: Particle, new: Particle, step: _Step) -> jax.Array:
        """The roughness after a step: it rises at once, and falls slowly."""
        # The added time keeps rounding in a tiny step from passing for a steep slope.
        stride = jnp.sqrt(step.time + 0.1 / step.hazard)
        change = new.anchor - old.anchor if self.killed else _norm(new.residual - old.residual)
        seen = jnp.maximum(jnp.abs(change) / stride, _MEMORY * old.roughness)
        return jnp.maximum(new.roughness, seen)

    def move(
        self,
        key: jax.Array,
        old: Particle,
        remaining: jax.Array,
        estimator: Laplacian,
        rates: Rates,
        boost: jax.Array,
        level: jax.Array,
    ) -> loop.Moved:
        """Take each lane to its next stop. `boost` scales the rate; `level` is a typical φ."""
        chance = _chance(key, old.position, 2 * estimator.batch)
        propose = self._layered_step if self.positive else self._free_step
        step = propose(chance, old, remaining, estimator, rates, boost)
        # The rate of a step that began out of reach makes no allowance for noise.
        exactly = step.event & estimator.is_far(old.position)
        draw = estimator.draw(chance.row_key, step.position, remaining > 0, exactly)
        new = self._settle(step.position, draw, rates)._replace(half_width=step.half_width)

        plain = rates.given is not None and not self.positive
        anchored = self.killed and not plain
        anchor = old.anchor if anchored else jnp.zeros_like(old.anchor)
        change = jnp.where(step.event, self._rho(old, step, draw) + anchor, 0)
        log_factor, sign = weights.split_sign(1 + change / step.hazard)
        log_factor -= anchor * step.time

        status = flag(0, ~draw.finite & ~jnp.isnan(step.hazard), Status.OUTSIDE_SUPPORT)
        sound = jnp.isfinite(change) & jnp.isfinite(new.anchor) & ~jnp.isnan(step.hazard)
        status = flag(status, ~sound, Status.NOT_FINITE)
        if self.positive:
            assert rates.row_limits is not None
            status = flag(status, jnp.abs(change) > step.limit, Status.BOUND_VIOLATED)
            status = flag(status, step.half_width < rates.row_limits.resolution / 4, Status.STALLED)
        elif not plain:
            new = new._replace(roughness=self._remember(old, new, step))

        loss = old.loss
        if anchored:
            # A particle on a steep wall would take many short steps for no weight. It is dropped
            # at random, and a survivor's weight grows to match.
            loss = loss - log_factor - level * step.time
            odds = jnp.where(loss > _DOOMED, loss - _DOOMED + 1, 0)
            survives = chance.roulette > odds
            log_factor = jnp.where(survives | (status != 0), log_factor + odds, -jnp.inf)
            new = new._replace(loss=jnp.where(step.time >= remaining, 0, loss - odds))
        counts = {
            "events": step.event,
            # Only those that a boost could prevent. A step onto a wall flips at any rate.
            "flips": (sign < 0)
            & (loss < _DOOMED / 2)
            & (-change * boost < MOST_BOOST * step.hazard),
            "rows_read": draw.rows_read * (step.event | (not plain)),
        }
        # At a failure, keep the last position that is a number.
        new = new._replace(position=jnp.where(jnp.isnan(new.position), old.position, new.position))
        return loop.Moved(new, step.time, log_factor, sign, counts, status)


def typical_level(particles: Particle) -> jax.Array:
    """A killing rate that half the particles are below, or 0, which is its mean under π."""
    some = particles.anchor[:: max(1, len(particles.anchor) // 64)]
    return jnp.maximum(jnp.median(jnp.where(jnp.isfinite(some), some, 0)), 0)
