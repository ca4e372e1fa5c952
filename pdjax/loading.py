"""`load`: a saved result, to read or to extend."""

import dataclasses
from typing import Any, NoReturn

import jax
import numpy as np

from pdjax.core import checks
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.mcmc.result import Draws, resume
from pdjax.mcmc.saving import restore_chains, saved_preconditioner
from pdjax.qsmc.result import ScaleDiagnostics, ScaleResult
from pdjax.qsmc.saving import restore_population, unpack_history
from pdjax.runs.diagnostics import SampleDiagnostics
from pdjax.runs.storage import archive
from pdjax.runs.storage.target import restore_target
from pdjax.runs.storage.trees import on_device, unpack_tree

_CHANGED = (
    "The sampler was set up otherwise after loading, as by another release or machine. Later "
    "draws are valid, but are not those of a run that never stopped."
)


def _diagnostics(kind: Any, saved: dict[str, Any]) -> Any:
    """A field that the file lacks is None."""
    found = {field.name: saved.get(field.name) for field in dataclasses.fields(kind)}
    return kind(**found | {"notes": tuple(saved["notes"])})


def _changed(diagnostics: Any) -> Any:
    return dataclasses.replace(diagnostics, notes=(*diagnostics.notes, _CHANGED))


class _Detached:
    """A result that was loaded without its target."""

    _saved: dict[str, Any]

    def extend(self, *args: Any, **options: Any) -> NoReturn:
        """Refused, since sampling needs the target."""
        raise ValueError("Extending a saved run needs its target. Use pdjax.load(path, target).")

    def save(self, path: Any) -> None:
        """Write the result to another file, which can be extended as the first can."""
        archive.write(path, self._saved)


class SavedSamples(_Detached, Draws):
    """A result of `sample` without its target."""

    def __init__(self, saved: dict[str, Any]) -> None:
        self._saved, self._free = saved, saved["unconstrained"]
        self.draws = on_device(unpack_tree(saved["draws"]))
        self.diagnostics = _diagnostics(SampleDiagnostics, saved["diagnostics"])

    @property
    def paths(self) -> NoReturn:
        """Refused, since a path is mapped to positions by the target's constraints."""
        raise ValueError("The paths of a saved run need its target. Use pdjax.load(path, target).")


class SavedParticles(_Detached, ScaleResult):  # type: ignore[misc]
    """A result of `scale` without its target. Its record numbers the saved positions."""

    def __init__(self, saved: dict[str, Any]) -> None:
        shape = saved["history"]["weight"].shape
        record = unpack_history(saved["history"], np.arange(np.prod(shape)).reshape(*shape, 1))
        diagnostics = _diagnostics(ScaleDiagnostics, saved["diagnostics"])
        vars(self).update(
            _saved=saved, record=record, settings=saved["settings"], diagnostics=diagnostics
        )

    @property
    def _span(self) -> int:
        return self._saved["block_length"]

    @property
    def _target(self) -> None:
        return None

    @property
    def _width(self) -> int:
        leaves = jax.tree.leaves(unpack_tree(self._saved["particles"]))
        return sum(leaf[0, 0].size for leaf in leaves)

    def _positions(self, numbers: np.ndarray) -> Any:
        index = np.unravel_index(numbers[..., 0], self.record.weight.shape)
        return on_device(jax.tree.map(lambda x: x[index], unpack_tree(self._saved["particles"])))


def _load_particles(saved: dict[str, Any], target: Any, given: dict[str, Any]) -> ScaleResult:
    population, preconditioner = (
        saved["population"],
        Preconditioner(**saved["population"]["laplace"]),
    )
    posterior = restore_target(
        saved["target"], preconditioner, target, given["init"], given["constraints"]
    )
    kernel, state, record, key, same = restore_population(
        population, saved["history"], posterior, given["rate"]
    )
    before = _diagnostics(ScaleDiagnostics, saved["diagnostics"])
    before = before if same else _changed(before)
    settings = saved["settings"] | {"certified": before.certified, "notes": before.notes}
    return ScaleResult(kernel, state, record, key, settings)


def _load_samples(saved: dict[str, Any], target: Any, given: dict[str, Any]) -> Any:
    chains = saved["chains"]
    posterior = restore_target(
        saved["target"], saved_preconditioner(chains), target, given["init"], given["constraints"]
    )
    settings, ready, same = restore_chains(chains, posterior, given["method"], given["bound"])
    before = _diagnostics(SampleDiagnostics, saved["diagnostics"])
    return resume(saved, settings, ready, before if same else _changed(before))


@checks.known_options
def load(
    path: Any,
    target: Any = None,
    *,
    init: Any = None,
    constraints: Any = None,
    method: Any = None,
    bound: Any = None,
    rate: Any = None,
) -> Any:
    """Read a result that `save` or a checkpoint wrote. No code in the file is ever run.

    Without `target` the result can be read, summarised and exported. With it, the result can also
    be extended, and then gives just what the run would have given had it never stopped.

    Args:
        path: the file.
        target: the target of the saved run, with the same data.
        init: any position, if positions are of a class of your own that cannot be rebuilt.
        constraints, method, bound, rate: those of the run, only where they hold functions of your
            own, which no file can. Built-in ones are saved.

    Raises:
        ValueError: if the file is cut, corrupt or of a newer format, or the target is another.
    """
    given = {"init": init, "constraints": constraints, "method": method, "bound": bound}
    given["rate"] = rate
    passed = [name for name, value in given.items() if value is not None]
    if target is None and passed:
        raise ValueError(f"`{passed[0]}` is for extending a run, which needs `target` too.")
    saved = archive.read(path)
    for name in {"sample": ["rate"], "scale": ["method", "bound"]}[saved["kind"]]:
        if name in passed:
            raise ValueError(f"{path} holds a run of `{saved['kind']}`, which has no `{name}`.")
    if saved["kind"] == "scale":
        return SavedParticles(saved) if target is None else _load_particles(saved, target, given)
    return SavedSamples(saved) if target is None else _load_samples(saved, target, given)
