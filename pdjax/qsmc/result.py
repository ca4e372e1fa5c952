"""What `scale` returns: weighted particles over time, and estimates with honest errors."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core import checks, hosts
from pdjax.core.errors import SamplingError, warn
from pdjax.core.estimate import Estimate
from pdjax.qsmc import arviz_particles
from pdjax.qsmc.errors import (
    family_variance,
    greatest_variance,
    series_variance,
)
from pdjax.qsmc.kernel import ScaleKernel, State
from pdjax.qsmc.review import review
from pdjax.qsmc.run import Record, check_size, checkpoints, drive, whole_checkpoints
from pdjax.qsmc.saving import pack_history, pack_population
from pdjax.qsmc.setup import smooth_within
from pdjax.runs import limits
from pdjax.runs.diagnostics import Diagnostics
from pdjax.runs.limits import Limits, Stage
from pdjax.runs.progress import Progress
from pdjax.runs.storage import archive
from pdjax.runs.storage.target import check_precision, pack_target
from pdjax.runs.storage.trees import pack_tree
from pdjax.runs.summary import Summary
from pdjax.targets.layout import element_names

_BURN_IN = 0.2  # of the whole run
_MEMORY = 6.0  # three correlation times of a whitened Gaussian
_AT_ONCE = 2**22  # numbers in a batch of positions


@dataclasses.dataclass(frozen=True)
class ScaleDiagnostics(Diagnostics):
    """Totals over a `scale` run after its set-up, and what each "auto" chose."""

    certified: bool  # smoothness, any layers and any OU proposal all rest on proofs
    violations: int  # always 0 in a finished run, since a violated bound is an error
    proposals: int  # stops of any kind: events, walls of layers, checkpoints
    events: int
    rows_read: int
    negative_weights: int  # summed over the checkpoints
    sign_ratio: float  # Σw/Σ|w| at the end
    effective_size: float  # of the weights, the median over the checkpoints
    resamplings: int
    decay_rate: float  # of the total weight; 0 for a population at the target
    useful_lanes: float
    operator: str
    proposal: str
    estimator: str
    weights: str
    spacing: float
    burn_in: float
    notes: tuple[str, ...]
    stopped: str  # why the run ended, as for `sample`


class History(NamedTuple):
    """The particles at every checkpoint, burn-in included, just before any resampling."""

    times: np.ndarray
    particles: Any  # like `init`, with leading axes (checkpoint, particle)
    weights: np.ndarray  # signed, with Σ|w| = 1 at each checkpoint
    sign_ratio: np.ndarray
    effective_size: np.ndarray


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ScaleResult:
    """A run of `pdjax.scale`. It resumes from `state`, `record`, `key` and `settings`."""

    kernel: ScaleKernel
    state: State
    record: Record
    key: jax.Array
    settings: dict[str, Any]
    # What `save` has worked out about the target, which is the same all through a run.
    _memo: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def time(self) -> float:
        """How long the particles have run, burn-in included."""
        return len(self.record.parents) * self.settings["spacing"]

    @property
    def _first(self) -> int:
        """The first checkpoint that counts."""
        burn_in, count = self.settings["burn_in"], len(self.record.parents)
        burn_in = _BURN_IN * self.time if burn_in is None else burn_in
        return min(math.floor(burn_in / self.settings["spacing"] + 1e-9), count - 1)

    @functools.cached_property
    def _unforeseen_variance(self) -> float:
        """The particles' greatest variance, if the geometry allows for under half, else 0."""
        variance = greatest_variance(*self._thinned())
        return variance if variance > 2 * self.kernel.setup.place.slowest else 0.0

    @property
    def _span(self) -> int:
        """The checkpoints in one block of `family_variance`."""
        slowest = self._unforeseen_variance or self.kernel.setup.place.slowest
        memory = _MEMORY * slowest / self.settings["spacing"]
        return math.ceil(max(memory, (len(self.record.parents) - self._first) / 12))

    @property
    def _target(self) -> Any:
        return self.kernel.posterior, self.kernel.setup.place.preconditioner

    @property
    def _width(self) -> int:
        """The numbers in one position, with all that is derived from it."""
        return self.kernel.posterior.reported_size

    def _positions(self, whitened: np.ndarray) -> Any:
        return self.kernel.posterior.report(
            self.kernel.setup.place.preconditioner.to_free(whitened)
        )

    @property
    def particles(self) -> Any:
        """The last checkpoint's particles: like `init`, with a leading axis."""
        return self._positions(self.record.position[-1])

    @property
    def weights(self) -> np.ndarray:
        """Their signed weights, which sum to 1."""
        return self.record.weight[-1] / self.record.weight[-1].sum()

    @property
    def history(self) -> History:
        """The weighted particles over time."""
        record = self.record
        times = self.settings["spacing"] * np.arange(1, len(record.parents) + 1)
        particles = self._positions(record.position)
        return History(times, particles, record.weight, record.sign_ratio, record.effective_size)

    def _values(self, f: Callable[[Any], Any]) -> tuple[list[np.ndarray], Any]:
        """The leaves of `f` at each kept particle, and their structure."""
        kept = self.record.position[self._first :]
        flat, parts = kept.reshape(-1, kept.shape[-1]), []
        step = max(1, _AT_ONCE // max(self._width, 16))
        for start in range(0, len(flat), step):
            values = jax.vmap(f)(self._positions(flat[start : start + step]))
            leaves, structure = jax.tree.flatten(values)
            if start == 0:
                width = sum(leaf[0].size for leaf in leaves)
                remedy = "Ask for fewer values at a time."
                checks.fits_in_memory("The values of `f`", 8 * width * len(flat), remedy)
            if not leaves or any(jnp.iscomplexobj(leaf) for leaf in leaves):
                raise TypeError("`f` must return real numbers.")
            parts.append(jax.device_get(leaves))
        joined = map(np.concatenate, zip(*parts, strict=True))
        return [leaf.reshape(kept.shape[:2] + leaf.shape[1:]) for leaf in joined], structure

    @functools.cached_property
    def _shares(self) -> np.ndarray:
        """Weights that sum to 1 over all the kept checkpoints."""
        weight = self.record.weight[self._first :].astype(np.float64)
        return weight / weight.sum()

    def _estimate(self, values: np.ndarray) -> tuple[float, float]:
        """The mean of values shaped (checkpoint, particle), and its standard error."""
        values = np.where(self._shares == 0, 0, values).astype(np.float64)
        with np.errstate(invalid="ignore", over="ignore"):
            mean = np.sum(self._shares * values)
            errors = (self._shares * (values - mean))[..., None]
            families = family_variance(errors, self.record.parents, self._first, self._span)
            return mean, np.sqrt(np.maximum(families, series_variance(errors.sum(axis=1))))[0]

    def expectation(self, f: Callable[[Any], Any]) -> Estimate:
        """The posterior mean of `f(position)`, an array or a pytree, and its standard error.

        It averages over the checkpoints after burn-in. The error allows for correlation over
        time and between particles, but not for the bias of order 1/particles.
        """
        if not callable(f):
            raise TypeError(f"`f` must be a function of one position; got {f!r}.")
        leaves, structure = self._values(f)
        found = []
        for leaf in leaves:
            columns = np.moveaxis(leaf.reshape(*leaf.shape[:2], -1), -1, 0)
            pairs = np.array([self._estimate(column) for column in columns]).reshape(-1, 2)
            found.append(pairs.T.reshape(2, *leaf.shape[2:]))
        if not all(np.isfinite(pair).all() for pair in found):
            warn("`f` is NaN or infinite at some particles, and so is its expectation.")
        value, error = ([pair[part] for pair in found] for part in (0, 1))
        return Estimate(structure.unflatten(value), structure.unflatten(error))

    def summary(self) -> Summary:
        """Each parameter's mean, sd, quantiles, the mean's standard error, and (sd/error)²."""
        leaves, _ = self._values(lambda position: position)
        rows = []
        for leaf in leaves:
            for column in np.moveaxis(leaf.reshape(*leaf.shape[:2], -1), -1, 0):
                column = np.where(self._shares == 0, 0, column).astype(np.float64)
                mean, error = self._estimate(column)
                spread = np.sqrt(max(np.sum(self._shares * (column - mean) ** 2), 0))
                order = np.argsort(column, axis=None)
                below = np.maximum.accumulate(np.cumsum(self._shares.ravel()[order]))
                quantiles = column.ravel()[order[np.searchsorted(below, [0.05, 0.5, 0.95])]]
                size = (spread / error) ** 2 if error > 0 else np.nan
                rows.append([mean, spread, *quantiles, error, size])
        names = element_names(jax.tree.map(lambda leaf: leaf[0], self.particles))
        columns = ["mean", "sd", "q05", "q50", "q95", "mcse", "ess"]
        return Summary(names, dict(zip(columns, np.transpose(rows), strict=True)))

    def _decay(self) -> tuple[float, float]:
        """The rate at which Σw falls after burn-in, and its standard error."""
        record = self.record
        with np.errstate(divide="ignore", invalid="ignore"):
            growth = record.log_growth + np.diff(np.log(np.abs(record.sign_ratio)), prepend=0)
        rates = -growth[self._first :, None].astype(np.float64) / self.settings["spacing"]
        return rates.mean(), math.sqrt(series_variance(rates - rates.mean())[0]) / len(rates)

    @functools.cached_property
    def _farthest(self) -> tuple[float, np.ndarray]:
        """The greatest distance from the centre after burn-in, and the particle there."""
        kept = self.record.position[self._first :]
        squares = np.einsum("tnd,tnd->tn", kept, kept)
        index = np.unravel_index(np.argmax(squares), squares.shape)
        return math.sqrt(squares[index]), kept[index]

    @functools.cached_property
    def _strayed(self) -> bool:
        """Whether the particles went where smoothness cannot be proved."""
        distance, setup = self._farthest[0], self.kernel.setup
        if distance <= setup.proved_radius:
            return False
        # The next ball of set-up is eight times as wide, and may have failed by overflow alone.
        return not smooth_within(self.kernel.posterior, setup.place, 1.1 * distance)

    @functools.cached_property
    def diagnostics(self) -> ScaleDiagnostics:
        """Counts, the health of the weights, and the choices made."""
        record, setup = self.record, self.kernel.setup
        notes, source = self.settings.get("notes", ()), self.kernel.posterior.source
        moves, events, rows_read, lanes = map(int, record.counts.sum(axis=0))
        if strayed := setup.certified and self._strayed:
            notes = *notes, "The particles went beyond the ball on which smoothness is proved."
        return ScaleDiagnostics(
            certified=setup.certified and not strayed and self.settings.get("certified", True),
            violations=self.settings.get("violations", 0),
            proposals=moves,
            events=events,
            rows_read=rows_read,
            negative_weights=int(np.sum(record.weight < 0)),
            sign_ratio=float(record.sign_ratio[-1]),
            effective_size=float(np.median(record.effective_size[self._first :])),
            resamplings=int(record.resampled.sum()),
            decay_rate=float(self._decay()[0]),
            useful_lanes=moves / max(lanes, 1),
            operator=setup.options.operator,
            proposal=setup.options.proposal,
            estimator=setup.options.estimator,
            weights="positive" if setup.scheme.positive else "signed",
            spacing=self.settings["spacing"],
            burn_in=self._first * self.settings["spacing"],
            notes=tuple(dict.fromkeys([*notes, *setup.notes, *(source.notes if source else ())])),
            stopped=self.settings["stopped"],
        )

    def _thinned(self) -> tuple[np.ndarray, np.ndarray]:
        """Positions and |w| at evenly spaced checkpoints after burn-in: about 2¹⁵ particles."""
        stride = -(-self._shares.size // 2**15)
        return self.record.position[self._first :: stride], np.abs(self._shares[::stride])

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
        watch = Limits(target_ess, time_limit, checkpoint, checkpoint_every)
        count = whole_checkpoints(checks.positive_number("time", time), self.settings["spacing"])
        check_precision(self.record.position.dtype)
        with Progress(progress) as bar:
            run = self.kernel, self.state, self.record, self.key, self.settings
            return carry_on(*run, count, bar, watch)

    @checks.known_options
    def to_arviz(
        self, *, resample: bool = True, draws: int = 4000, log_likelihood: bool = False
    ) -> Any:
        """The run after burn-in as ArviZ's `InferenceData`, or from ArviZ 1.0 as a `DataTree`.

        The groups `particles` and `particle_stats` keep every particle and its signed `weight`.
        With `resample`, `posterior` holds one chain of `draws` equally weighted draws, which is
        refused if negative weights matter. Take errors from `summary`, not from those draws.
        """
        if resample not in (True, False):
            raise TypeError(f"`resample` must be True or False; got {resample!r}.")
        first, count = self._first, checks.count("draws", draws) if resample else None
        times = self.settings["spacing"] * np.arange(first + 1, len(self.record.parents) + 1)
        kept = self.record.position[first:], self._shares, times, self._positions
        about = dict(self.diagnostics)
        return arviz_particles.export(*kept, self._target, about, count, log_likelihood)

    def save(self, path: Any) -> None:
        """Write the result to one file, for `pdjax.load`. It is replaced whole, or not at all."""
        archive.destination(path)
        check_precision(self.record.position.dtype)
        if "target" not in self._memo:
            self._memo["target"] = pack_target(
                self.kernel.posterior, self.kernel.laplace.preconditioner
            )
        content = {
            "kind": "scale",
            "particles": pack_tree(self._positions(self.record.position)),
            "history": pack_history(self.record),
            "block_length": self._span,
            "diagnostics": dict(self.diagnostics),
            "settings": self.settings,
            "target": self._memo["target"],
            "population": pack_population(self.kernel, self.state, self.key),
        }
        archive.write(path, content)

    def __repr__(self) -> str:
        options = self.diagnostics
        return (
            f"ScaleResult({self.record.weight.shape[1]:,} particles, time {self.time:g}, "
            f"{options.operator} operator, {options.proposal} proposal)"
        )


def carry_on(
    kernel: ScaleKernel,
    state: State,
    record: Record | None,
    key: jax.Array,
    settings: dict[str, Any],
    count: int,
    progress: Progress,
    watch: Limits,
) -> ScaleResult:
    """Run `count` more checkpoints, and review the whole. An error keeps what came before it."""
    first, spacing = 0 if record is None else len(record.parents), settings["spacing"]
    size, target = len(state.population.sign), watch.target_ess
    end = hosts.agreed(check_size(size, first + count, kernel.posterior, watch.may_stop))
    if end <= first:
        check_size(size, first + count, kernel.posterior)
    # An ESS from a short run is not to be trusted.
    settled = max(3 * _MEMORY * kernel.setup.place.slowest, 2 * (settings["burn_in"] or 0))
    memo: dict[str, Any] = {}

    def build(state: State, record: Any, stopped: str, **more: Any) -> ScaleResult:
        return ScaleResult(kernel, state, record, key, settings | more | {"stopped": stopped}, memo)

    def stages() -> Iterator[Stage]:
        steps, share = checkpoints(kernel, key, state, spacing, end - first), 0.0
        for now, kept, failure in drive(kernel, steps, state, record, end - first, spacing):
            if failure is not None:
                partial = kept and build(now, kept, limits.FAILED, violations=int(failure.violated))
                raise SamplingError(failure.message, partial)
            assert kept is not None
            done, result = len(kept.parents), functools.partial(build, now, kept)
            if target and done in (limits.next_look(done - 1, math.ceil(settled / spacing)), end):
                share = np.nanmin(result(limits.RUNNING).summary()["ess"], initial=np.inf) / target
            ended = limits.REACHED if 1 <= share < np.inf else None
            ended = ended or (limits.FINISHED if done == end else None)
            shown = 1 if ended else max((done - first) / (end - first), watch.spent)
            progress.update("Moving particles", shown)
            yield Stage(result, ended)

    result = watch.supervise(stages())
    review(result)
    return result
