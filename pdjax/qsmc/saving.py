"""The state of `scale`'s population, under names that no release changes.

Positions and weights are all that is relied on. What a particle has learnt, such as a bound for its
next layer, is used again only if the kernel is set up just as it was.
"""

from typing import Any

import jax
import numpy as np

from pdjax.core import checks, lanes
from pdjax.geometry.preconditioner import Geometry, Preconditioner
from pdjax.qsmc import particles
from pdjax.qsmc.kernel import ScaleKernel, State
from pdjax.qsmc.options import Options
from pdjax.qsmc.record import COUNTS, Entry, Health, Record
from pdjax.qsmc.setup import set_up
from pdjax.runs.storage.target import check_passed, signature
from pdjax.subsampling.estimators import Estimator
from pdjax.targets.posterior import Posterior

# The names in a file, which are also those of the fields. Renaming one must not change a file.
_HEALTH = "log_growth", "sign_ratio", "effective_size", "resampled", "negative_weights", "farthest"
_POPULATION = "log_weight", "sign", "steps"
_OPTIONS = [
    *("operator", "proposal", "estimator", "weights", "batch", "uniform_rows", "whiten"),
    *("rate", "degrees_of_freedom", "resampling", "threshold"),
]


def _signature(kernel: ScaleKernel, state: State) -> str:
    setup, estimator = kernel.setup, kernel.setup.estimator
    gradient = estimator.gradient.replace(potential=None, exact_rows=None)
    numbers = estimator.replace(gradient=gradient, rows=None), setup.rates
    return signature((setup.scheme, setup.options.plain(), jax.tree.structure(state)), numbers)


def pack_record(record: Record) -> dict[str, Any]:
    """The resampling times so far. Positions are whitened."""
    (position, weight), size = record.fetched(), record.particles
    parents = [np.asarray(one.parents)[:size] for one in record.entries if one.parents is not None]
    high, low = record.health.counts.astype(np.int64).T
    last = (
        [np.asarray(part)[:size] for part in record.last[:2]] if record.stride > 1 else [None] * 2
    )
    return {name: getattr(record.health, name) for name in _HEALTH} | {
        "position": position,
        "weight": weight,
        "parents": np.array(parents, np.int32).reshape(-1, size),
        "counts": dict(zip(COUNTS, (high << 32) + low, strict=True)),
        "stride": record.stride,
        "last_position": last[0],
        "last_weight": last[1],
    }


def unpack_record(saved: dict[str, Any], position: Any, last_position: Any) -> Record:
    """The saved record, with other positions in place of its own."""
    counts = np.stack([saved["counts"][name] for name in COUNTS], axis=1)
    tallies, parents = (
        np.stack(np.divmod(counts, 2**32), axis=2).astype(np.uint32),
        iter(saved["parents"]),
    )
    entries, healths = [], []
    for time, weight in enumerate(saved["weight"]):
        found = {name: saved[name][time] for name in _HEALTH}
        healths.append(Health(counts=tallies[time], status=0, culprit=found["farthest"], **found))
        chosen = next(parents) if healths[-1].resampled else None
        entries.append(Entry(lanes.take(position, time), weight, chosen))
    last = entries[-1] if saved["stride"] == 1 else Entry(last_position, saved["last_weight"], None)
    return Record(len(last.weight), tuple(entries), tuple(healths), saved["stride"], last)


def pack_population(run: Any) -> dict[str, Any]:
    """All that the particles need to go on, apart from the target."""
    kernel, state = run.kernel, particles.fetched(run.state, run.record.particles)
    (preconditioner, bulk, *_), now = kernel.geometry, state.population
    options = kernel.setup.request.plain()
    return {
        "options": {name: options[name] for name in _OPTIONS},
        "frame": {"centre": preconditioner.centre, "scale": preconditioner.scale},
        "laplace": {"centre": bulk.centre, "scale": bulk.scale},
        "gaussian": bool(kernel.geometry.gaussian),
        "key": jax.random.key_data(run.key),
        "key_type": str(jax.random.key_impl(run.key)),
        "position": now.state.position,
        "boost": state.boost,
        **{name: getattr(now, name) for name in _POPULATION},
        "of_kernel": {"signature": _signature(kernel, state), "state": jax.tree.leaves(state)},
    }


def _options(saved: dict[str, Any], rate: Any, estimator: Any) -> Options:
    needed = saved["estimator"] == "user"
    check_passed("estimator", needed, estimator, isinstance(estimator, Estimator))
    if saved["rate"] == "function" and not callable(rate):
        raise ValueError("This run has a function for `rate`. Pass it to `load` as `rate=`.")
    if saved["rate"] != "function" and rate is not None:
        raise ValueError("This run's `rate` is saved with it. Leave `rate` out.")
    found = {name: saved[name] for name in _OPTIONS}
    found["degrees_of_freedom"] = tuple(saved["degrees_of_freedom"])
    return Options(**found | ({} if rate is None else {"rate": rate}), own=estimator)


def restore_population(
    saved: dict[str, Any], posterior: Posterior, given: dict[str, Any]
) -> tuple[ScaleKernel, State, jax.Array, bool]:
    """The kernel, state and key, and whether the run goes on exactly as it would have."""
    bulk = Preconditioner(**saved["laplace"])
    geometry = Geometry(bulk, bulk, saved["gaussian"]).moved(**saved["frame"])
    options = _options(saved["options"], given["rate"], given["estimator"])
    kernel = ScaleKernel(posterior, geometry, set_up(posterior, geometry, options))
    state = jax.eval_shape(kernel.init_whitened, saved["position"])
    if same := saved["of_kernel"]["signature"] == _signature(kernel, state):
        state = jax.tree.unflatten(jax.tree.structure(state), saved["of_kernel"]["state"])
    else:
        state = particles.started(kernel, saved["position"])
        population = state.population._replace(**{name: saved[name] for name in _POPULATION})
        state = state._replace(population=population, boost=saved["boost"])
    key = checks.as_key(jax.random.wrap_key_data(saved["key"], impl=saved["key_type"]))
    return kernel, state, key, same
