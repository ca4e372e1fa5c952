"""The state of `scale`'s population, under names that no release changes.

Positions and weights are all that is relied on. What a particle has learnt, such as a bound for its
next layer, is used again only if the kernel is set up just as it was.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from pdjax.geometry.preconditioner import Geometry as Laplace
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.qsmc.kernel import ScaleKernel, State
from pdjax.qsmc.options import Options
from pdjax.qsmc.run import COUNTS, Record
from pdjax.qsmc.setup import set_up
from pdjax.runs.storage import archive
from pdjax.targets.posterior import Posterior
from pdjax.tracing.hoist import digest

_HISTORY = ("weight", "parents", "log_growth", "sign_ratio", "effective_size", "resampled")
_POPULATION = ("log_weight", "sign", "steps")


def _signature(kernel: ScaleKernel, state: State) -> str:
    setup = kernel.setup
    estimator = dataclasses.replace(setup.estimator, potential=None, data=None)  # type: ignore[arg-type]
    words = archive.release(), setup.scheme, setup.options.plain(), jax.tree.structure(state)
    numbers = jax.tree.leaves((estimator, setup.rates))
    return digest([np.frombuffer(str(words).encode(), np.uint8), *numbers])


def pack_history(record: Record) -> dict[str, Any]:
    """The checkpoints so far. Positions are whitened."""
    packed = {name: getattr(record, name) for name in ("position", *_HISTORY)}
    return packed | {"counts": dict(zip(COUNTS, record.counts.T, strict=True))}


def unpack_history(saved: dict[str, Any], position: np.ndarray) -> Record:
    """The saved checkpoints, with `position` in place of theirs."""
    none = np.zeros(len(position), np.int64)
    counts = np.stack([saved["counts"].get(name, none) for name in COUNTS], axis=1)
    return Record(position=position, counts=counts, **{name: saved[name] for name in _HISTORY})


def pack_population(kernel: ScaleKernel, state: State, key: jax.Array) -> dict[str, Any]:
    """All that the particles need to go on, apart from the target."""
    fitted, preconditioner, now = (
        kernel.laplace,
        kernel.setup.place.preconditioner,
        state.population,
    )
    return {
        "options": kernel.setup.request.plain(),
        "frame": {"centre": preconditioner.centre, "scale": preconditioner.scale},
        "laplace": {"centre": fitted.preconditioner.centre, "scale": fitted.preconditioner.scale},
        "converged": False,
        "gaussian": bool(fitted.gaussian),
        "key": jax.random.key_data(key),
        "key_type": str(jax.random.key_impl(key)),
        "position": now.state.position,
        "boost": state.boost,
        **{name: getattr(now, name) for name in _POPULATION},
        "of_kernel": {"signature": _signature(kernel, state), "state": jax.tree.leaves(state)},
    }


def _options(saved: dict[str, Any], rate: Any) -> Options:
    if saved["rate"] == "function" and not callable(rate):
        raise ValueError("This run has a function for `rate`. Pass it to `load` as `rate=`.")
    if saved["rate"] != "function" and rate is not None:
        raise ValueError("This run's `rate` is saved with it. Leave `rate` out.")
    known = {field.name for field in dataclasses.fields(Options)}
    found = {name: value for name, value in saved.items() if name in known}
    found["degrees_of_freedom"] = tuple(saved["degrees_of_freedom"])
    return Options(**found | ({} if rate is None else {"rate": rate}))


def restore_population(
    saved: dict[str, Any], history: dict[str, Any], posterior: Posterior, rate: Any
) -> tuple[ScaleKernel, State, Record, jax.Array, bool]:
    """The kernel, state, record and key, and whether the run goes on exactly as it would have."""
    old = Preconditioner(**saved["frame"])
    fitted = Laplace(*[Preconditioner(**saved["laplace"])] * 2, saved["gaussian"])
    setup = set_up(posterior, fitted, old.centre, _options(saved["options"], rate))
    kernel, new = ScaleKernel(posterior, fitted, setup), setup.place.preconditioner

    def moved(whitened: np.ndarray) -> np.ndarray:
        if all(map(np.array_equal, old, new)):
            return whitened
        return new.to_whitened(old.to_free(whitened)).astype(whitened.dtype)

    state = jax.eval_shape(kernel.init_whitened, saved["position"])
    same = saved["of_kernel"]["signature"] == _signature(kernel, state)
    if same:
        state = jax.tree.unflatten(jax.tree.structure(state), saved["of_kernel"]["state"])
    else:
        state = kernel.init_whitened(moved(saved["position"]))
        population = state.population._replace(**{name: saved[name] for name in _POPULATION})
        state = state._replace(population=population, boost=saved["boost"])
    key = jax.random.wrap_key_data(saved["key"], impl=saved["key_type"])
    record = unpack_history(history, moved(history["position"]))
    return kernel, jax.device_put(state), record, key, same
