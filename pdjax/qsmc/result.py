"""What `scale` returns: weighted particles over time, and estimates with honest errors."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.analysis.draws import Draws, resampled, series_variance
from pdjax.core import checks, devices, lanes
from pdjax.core.errors import warn
from pdjax.core.estimate import Estimate
from pdjax.qsmc import estimates, saving
from pdjax.qsmc.diagnostics import ScaleDiagnostics
from pdjax.qsmc.proof import smooth_within
from pdjax.qsmc.record import Record
from pdjax.qsmc.review import review
from pdjax.runs.arviz_export import dataset
from pdjax.runs.limits import Limits
from pdjax.runs.result import Result
from pdjax.runs.storage.trees import on_device, pack_tree, unpack_tree
from pdjax.runs.summary import Summary
from pdjax.smc import loop
from pdjax.tracing.compiling import quick_jit
from pdjax.tracing.values import is_traced

MEMORY = 6.0  # three correlation times of a whitened Gaussian
_BURN_IN = 0.2  # of the whole run
_SORTED = 2**20  # particles, beyond which quantiles come from evenly spaced ones
_AXES = ("checkpoint", "particle")


class History(NamedTuple):
    """The particles at every resampling time, burn-in included, just before any resampling."""

    times: np.ndarray
    particles: Any  # like `init`, with leading axes (time, particle)
    weights: np.ndarray  # signed, with Σ|w| = 1 at each time
    sign_ratio: np.ndarray
    effective_size: np.ndarray


def _same(position: Any) -> Any:
    return position


@functools.partial(quick_jit, calls=2**6)
def _columns(values: Any) -> jax.Array:
    leaves = [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(values)]
    return jnp.concatenate(leaves, axis=1, dtype=jnp.result_type(*leaves, jnp.float32))


class ScaleResult(Result):
    """A run of `pdjax.scale`. Without its target, its record holds positions as they are shown."""

    _kind = "scale"

    def __init__(self, record: Record, settings: dict[str, Any], run: Any) -> None:
        self.record, self.settings, self._run = record, settings, run

    @classmethod
    def _from_file(cls, saved: dict[str, Any]) -> "ScaleResult":
        shown = unpack_tree(saved["particles"]), unpack_tree(saved["last_particles"])
        result = cls(saving.unpack_record(saved["history"], *shown), saved["settings"], None)
        result._file, result._span = saved, saved["block_length"]
        result.diagnostics = ScaleDiagnostics.from_saved(saved["diagnostics"])
        return result

    @property
    def kernel(self) -> Any:
        """The pure kernel that moved the particles."""
        return self._run.kernel

    @property
    def time(self) -> float:
        """How long the particles have run, burn-in included."""
        return len(self.record) * self.settings["spacing"]

    @property
    def _first(self) -> int:
        """The first resampling time that counts."""
        burn_in = self.settings["burn_in"]
        burn_in = _BURN_IN * self.time if burn_in is None else burn_in
        return min(math.floor(burn_in / self.settings["spacing"] + 1e-9), len(self.record) - 1)

    @functools.cached_property
    def _some(self) -> tuple[np.ndarray, np.ndarray]:
        """Positions and |w| after burn-in, on the host: about 2¹⁵ evenly spaced particles."""
        position, weight = self.record.fetched(self._first, 2**15)
        return position, np.abs(weight, dtype=np.float64)

    @functools.cached_property
    def _unforeseen_variance(self) -> float:
        """The particles' greatest variance, if the geometry allows for under half, else 0."""
        variance = estimates.greatest_variance(*self._some)
        return variance if variance > 2 * self.kernel.geometry.variances()[1] else 0.0

    @functools.cached_property
    def _span(self) -> int:
        """The resampling times in one block of `family_variance`."""
        slowest = self._unforeseen_variance or self.kernel.geometry.variances()[1]
        memory = MEMORY * slowest / self.settings["spacing"]
        return math.ceil(max(memory, (len(self.record) - self._first) / 12))

    def _positions(self, kept: Any) -> Any:
        """What is shown of positions on the host, with any leading axes."""
        if self._run is None:
            return on_device(kept)
        return self._run.posterior.report(self.kernel.geometry.preconditioner.to_free(kept))

    def _show(self, kept: Any) -> Any:
        """The same for one time's positions, where they lie."""
        return kept if self._run is None else self.kernel._show(kept)

    @property
    def particles(self) -> Any:
        """The last particles: like `init`, with a leading axis."""
        size = self.record.particles
        return self._positions(
            jax.tree.map(lambda x: np.asarray(x)[:size], self.record.last.position)
        )

    @property
    def weights(self) -> np.ndarray:
        """Their signed weights, which sum to 1."""
        weight = np.asarray(self.record.last.weight)[: self.record.particles]
        return weight / weight.sum()

    @property
    def history(self) -> History:
        """The weighted particles over time. The notes say if these are only some of them."""
        (position, weight), health = self.record.fetched(), self.record.health
        if self.record.stride > 1:
            weight = weight / np.abs(weight).sum(axis=1, keepdims=True)
        times = self.settings["spacing"] * np.arange(1, len(self.record) + 1)
        shown = self._positions(position)
        return History(times, shown, weight, health.sign_ratio, health.effective_size)

    @functools.cached_property
    def _pooled(self) -> Draws:
        position, weight, families = estimates.pooled(self.record, self._first, self._span)
        position = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), position)
        index = np.flatnonzero(weight)
        return Draws(
            (1, len(weight), weight.shape[1]),
            index,
            weight.ravel()[index] / weight.sum(dtype=np.float64),
            lambda index: jax.device_get(self._positions(lanes.take(position, index))),
            lambda index: self.kernel.geometry.preconditioner.to_free(position[index]),
            families,
        )

    @property
    def _bulk(self) -> Any:
        return self.kernel.geometry.bulk

    def _where_it_lies(self) -> Any:
        if self._run is None:
            return contextlib.nullcontext()
        return devices.using(devices.own(self._run.placement.loop))

    def _trial(self, f: Callable[[Any], Any]) -> Any:
        """`f` of one particle of zeros, with a leading axis."""
        shapes = jax.eval_shape(self._show, self.record.entries[-1].position)
        zeros = jax.tree.map(lambda x: np.zeros((1, *x.shape[1:]), x.dtype), shapes)
        return jax.vmap(f)(jax.device_put(zeros))

    def _estimate(self, f: Callable[[Any], Any]) -> tuple[Any, tuple[np.ndarray, ...]]:
        """The shapes of `f` for one particle, and each number's mean, sd and standard error."""
        with self._where_it_lies(), jax.default_matmul_precision("highest"):
            leaves = jax.tree.leaves(one := self._trial(f))
            if not leaves or any(jnp.iscomplexobj(leaf) for leaf in leaves):
                raise TypeError("`f` must return real numbers.")
            size = 32 * sum(leaf.size for leaf in leaves) * self.record.particles
            devices.fits_in_memory("The values of `f`", size, "Ask for fewer values at a time.")
            # `f` runs where the arrays that it closes over are committed.
            free = devices.unbound if devices.bound_elsewhere(one) else _same

            def values(kept: Any) -> jax.Array:
                shown = self._show(kept)
                return _columns(shown if f is _same else free(jax.vmap(f)(free(shown))))

            found = estimates.estimate(self.record, self._first, self._span, values)
        return jax.tree.map(lambda leaf: np.empty(leaf.shape[1:], bool), one), found

    @checks.known_options
    def expectation(
        self, f: Callable[[Any], Any], *, tilt: Callable[[Any], Any] | None = None
    ) -> Estimate:
        """The posterior mean of `f(position)`, an array or a pytree, and its standard error.

        It averages over the times after burn-in. The error allows for correlation over
        time and between particles, but not for the bias of order 1/particles.
        `tilt(position)` is added to the log-density by reweighting, and `jit`, `vmap` and `grad`
        pass through, as for the result of `sample`.
        """
        if not callable(f):
            raise TypeError(f"`f` must be a function of one position; got {f!r}.")
        # The sums below are made where the particles lie, by a loop on the host.
        if tilt is not None or is_traced(jnp.zeros(())) or is_traced(self._trial(f)):
            return super().expectation(f, tilt=tilt)
        shapes, (mean, _, error) = self._estimate(f)
        if not np.isfinite([mean, error]).all():
            warn("`f` is NaN or infinite at some particles, and so is its expectation.")
        leaves, structure = jax.tree.flatten(shapes)
        ends = np.cumsum([leaf.size for leaf in leaves])[:-1]

        def shaped(flat: np.ndarray) -> Any:
            parts = zip(np.split(flat, ends), leaves, strict=True)
            return jax.tree.unflatten(structure, [part.reshape(x.shape)[()] for part, x in parts])

        return Estimate(shaped(mean), shaped(error))

    def summary(self) -> Summary:
        """Each parameter's mean, sd, quantiles, the mean's standard error, and (sd/error)²."""
        shapes, (mean, spread, error) = self._estimate(_same)
        position, weight = self.record.fetched(self._first, _SORTED)
        shares, quantiles = weight.ravel() / weight.sum(dtype=np.float64), []
        for leaf in jax.device_get(jax.tree.leaves(self._positions(position))):
            for column in leaf.reshape(len(shares), -1).T:
                order = np.argsort(column)
                below = np.maximum.accumulate(np.cumsum(shares[order], dtype=np.float64))
                quantiles.append(column[order[np.searchsorted(below, [0.05, 0.5, 0.95])]])
        size = (spread / np.where(error > 0, error, np.nan)) ** 2
        columns = mean, spread, *np.transpose(quantiles), error, size
        names = ["mean", "sd", "q05", "q50", "q95", "mcse", "ess"]
        return Summary(self._about.names(shapes), dict(zip(names, columns, strict=True)))

    def _least_ess(self) -> float:
        _, (_, spread, error) = self._estimate(_same)
        return float(np.min((spread / error)[error > 0] ** 2)) if np.any(error > 0) else 0.0

    def _decay(self) -> tuple[float, float]:
        """The rate at which Σw falls after burn-in, and its standard error."""
        health = self.record.health
        with np.errstate(divide="ignore", invalid="ignore"):
            growth = health.log_growth + np.diff(np.log(np.abs(health.sign_ratio)), prepend=0)
        rates = -growth[self._first :, None].astype(np.float64) / self.settings["spacing"]
        variance = series_variance((rates - rates.mean())[None])[0]
        return rates.mean(), math.sqrt(variance) / len(rates)

    @functools.cached_property
    def _farthest(self) -> tuple[float, np.ndarray]:
        """The greatest distance from the centre after burn-in, and the particle there."""
        kept = self.record.health.farthest[self._first :]
        distances = np.linalg.norm(kept, axis=1)
        return float(distances.max()), kept[distances.argmax()]

    @functools.cached_property
    def _strayed(self) -> bool:
        """Whether the particles went where smoothness cannot be proved."""
        distance, setup = self._farthest[0], self.kernel.setup
        if distance <= setup.proved_radius:
            return False
        # The next ball of set-up is eight times as wide, and may have failed by overflow alone.
        return not smooth_within(self.kernel.posterior, self.kernel.geometry, 1.1 * distance)

    @functools.cached_property
    def diagnostics(self) -> ScaleDiagnostics:  # type: ignore[override]
        """Counts, the health of the weights, and the choices made."""
        health, setup, stride = self.record.health, self.kernel.setup, self.record.stride
        notes, source = self.settings.get("notes", ()), self.kernel.posterior.source
        moves, events, rows_read, used = map(loop.total, np.moveaxis(health.counts, 1, 0))
        with devices.using(devices.own(self._run.placement.setup)):
            if strayed := setup.certified and self._strayed:
                notes = *notes, "The particles went beyond the ball on which smoothness is proved."
        if stride > 1:
            notes = *notes, f"To fit in memory, the history keeps 1 particle in {stride}."
        return ScaleDiagnostics(
            certified=setup.certified and not strayed and self.settings.get("certified", True),
            violations=self.settings.get("violations", 0),
            proposals=moves,
            events=events,
            rows_read=rows_read,
            negative_weights=int(health.negative_weights.sum()),
            sign_ratio=float(health.sign_ratio[-1]),
            effective_size=float(np.median(health.effective_size[self._first :])),
            resamplings=int(health.resampled.sum()),
            decay_rate=float(self._decay()[0]),
            useful_lanes=moves / max(used, 1),
            spacing=self.settings["spacing"],
            burn_in=self._first * self.settings["spacing"],
            notes=tuple(dict.fromkeys([*notes, *setup.notes, *(source.notes if source else ())])),
            stopped=self.settings["stopped"],
            passes=self.settings.get("passes"),
            **self._run.route | self._run.placement.described(),
        )

    def _review(self, new: bool) -> None:
        review(self, new)

    @checks.known_options
    def extend(
        self,
        time: float,
        *,
        target_ess: float | None = None,
        time_limit: float | None = None,
        checkpoint: Any = None,
        checkpoint_every: float = 60.0,
        progress: bool | None = None,
    ) -> "ScaleResult":
        """A new result that has run for `time` longer, as if it had never stopped.

        The options are those of `scale`.
        """
        watch = Limits(target_ess, time_limit, checkpoint, checkpoint_every, progress)
        return self._extended(checks.positive_number("time", time), watch)

    @checks.known_options
    def to_arviz(
        self,
        *,
        resample: bool = True,
        draws: int = 4000,
        log_likelihood: bool = False,
        posterior_predictive: bool = False,
        key: Any = None,
    ) -> Any:
        """The run after burn-in as ArviZ's `InferenceData`, or from ArviZ 1.0 as a `DataTree`.

        The groups `particles` and `particle_stats` keep every particle and its signed `weight`.
        With `resample`, `posterior` holds one chain of `draws` equally weighted draws, which is
        refused if negative weights matter. Take errors from `summary`, not from those draws.
        `log_likelihood` and `posterior_predictive`, with its `key`, add those groups for them.
        """
        if resample not in (True, False):
            raise TypeError(f"`resample` must be True or False; got {resample!r}.")
        first, count = self._first, checks.count("draws", draws) if resample else None
        times = self.settings["spacing"] * np.arange(first + 1, len(self.record) + 1)
        position, weight = self.record.fetched(first)
        shares = np.float64(weight) / weight.sum(dtype=np.float64)
        request, groups = self._request(log_likelihood, posterior_predictive, key), {}
        found = dict(self.diagnostics, negative_share=abs(shares[shares < 0].sum()))
        if count is not None:
            chosen = np.unravel_index(resampled(shares, count)[None], shares.shape)
            drawn = lanes.take(position, chosen)
            free = self._run and self.kernel.geometry.preconditioner.to_free(drawn)
            groups = request.groups(self._positions(drawn), free, {"time": times[chosen[0]]}, found)
        elif log_likelihood or posterior_predictive:
            raise ValueError(
                "The log-likelihood and predictions are given at resampled draws. Leave "
                "`resample` out."
            )
        groups["particles"] = dataset(self._positions(position), _AXES, about=self._about)
        stats = dataset({"weight": shares}, _AXES, found).assign(time=(_AXES[0], times))
        return request.export(groups | {"particle_stats": stats})

    def _contents(self) -> Any:
        history, thinned = saving.pack_record(self.record), self.record.stride > 1
        return self.kernel.geometry.bulk, {
            "particles": pack_tree(self._positions(history["position"])),
            "last_particles": pack_tree(self.particles if thinned else None),
            "history": history,
            "block_length": self._span,
            "settings": self.settings,
            "population": saving.pack_population(self._run),
        }

    def __repr__(self) -> str:
        options = self.diagnostics
        return (
            f"ScaleResult({self.record.particles:,} particles, time {self.time:g}, "
            f"{options.operator} operator, {options.proposal} proposal)"
        )
