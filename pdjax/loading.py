"""`load`: a saved result, to read or to extend."""

import collections
import functools
from typing import Any

from pdjax import formula
from pdjax.core import checks, devices
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.mcmc.diagnostics import SampleDiagnostics
from pdjax.mcmc.result import Samples
from pdjax.mcmc.run import ChainRun
from pdjax.mcmc.sample import adjusted_setup
from pdjax.mcmc.saving import restore_chains
from pdjax.qsmc.result import ScaleResult
from pdjax.qsmc.run import ParticleRun, placed
from pdjax.qsmc.saving import restore_population, unpack_record
from pdjax.runs.storage import archive, migration
from pdjax.runs.storage.target import restore_target

_CHANGED = (
    "The sampler was set up otherwise after loading, as by another release or machine. Later "
    "draws are valid, but are not those of a run that never stopped."
)


def _notes(saved: dict[str, Any], same: bool) -> tuple[str, ...]:
    return *saved["diagnostics"]["notes"], *([] if same else [_CHANGED])


def _particles(
    saved: dict[str, Any], target: Any, given: dict[str, Any], where: Any
) -> ParticleRun:
    population, history = saved["population"], saved["history"]
    bulk = Preconditioner(**population["laplace"])
    posterior = restore_target(saved["target"], bulk, target, given["init"], given["constraints"])
    kernel, state, key, same = restore_population(population, posterior, given)
    record = unpack_record(history, history["position"], history["last_position"])
    before = {"certified": saved["diagnostics"]["certified"], "notes": _notes(saved, same)}
    where = placed(kernel, record.particles, where)
    return ParticleRun(kernel, state, record, key, saved["settings"] | before, where)


def _chains(saved: dict[str, Any], target: Any, given: dict[str, Any], where: Any) -> ChainRun:
    bulk = Preconditioner(**saved["chains"]["frame"])
    posterior = restore_target(saved["target"], bulk, target, given["init"], given["constraints"])
    *restored, same = restore_chains(saved["chains"], posterior, given, where)
    before = SampleDiagnostics.from_saved(saved["diagnostics"] | {"notes": _notes(saved, same)})
    paths = [(path["gap"], path["position"], path["velocity"]) for path in saved["paths"]]
    drawn = (saved["unconstrained"],), collections.Counter(saved["counts"])
    rest = (paths,) if paths else (), saved["diverged"], adjusted_setup, before
    return ChainRun(*restored, *drawn, *rest)  # type: ignore[arg-type, call-arg]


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
    estimator: Any = None,
    device: Any = "auto",
) -> Any:
    """Read a result that `save` or a checkpoint wrote. No code in the file is ever run.

    Without `target` the result can be read, summarised and exported. With it, the result can also
    be extended, and then gives just what the run would have given had it never stopped.

    Args:
        path: the file.
        target: the target of the saved run, with the same data.
        init: any position, if positions are of a class of your own that cannot be rebuilt.
        constraints, method, bound, rate, estimator: those of the run, only where they hold code of
            your own, which no file can. Built-in ones are saved.
        device: where the run goes on, as for `sample`.

    Raises:
        ValueError: if the file is cut, corrupt or of a newer format, or the target is another.

    Example:
        >>> import tempfile, jax, jax.numpy as jnp, pdjax
        >>> log_density = lambda x: jnp.sum(3 * x - jnp.exp(x))  # exp(x) is Gamma(3)
        >>> result = pdjax.sample(log_density, jnp.zeros(2), key=jax.random.key(0))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(f"{folder}/run.pdjax")
        ...     again = pdjax.load(f"{folder}/run.pdjax", log_density)
        >>> again.extend(500).draws.shape
        (4, 1500, 2)
    """
    given = {"init": init, "constraints": constraints, "method": method, "bound": bound}
    given |= {"rate": rate, "estimator": estimator}
    passed = [name for name, value in given.items() if value is not None]
    if target is None and passed:
        raise ValueError(f"`{passed[0]}` is for extending a run, which needs `target` too.")
    saved = migration.upgraded(archive.read(path))
    for name in {"sample": ["rate"], "scale": ["method", "bound"]}[saved["kind"]]:
        if name in passed:
            raise ValueError(f"{path} holds a run of `{saved['kind']}`, which has no `{name}`.")
    chains, placement = saved["kind"] == "sample", devices.place(device)
    recipe = saved["about"].get("recipe")
    if target is None:
        result = (Samples if chains else ScaleResult)._from_file(saved)
        if recipe is not None:
            result._saved_forecast = functools.partial(formula.saved_forecast, recipe)
        return result
    if recipe is not None and constraints is None and hasattr(target, "as_saved"):
        target = target.as_saved(recipe)
    with devices.using(placement.setup):
        run = (_chains if chains else _particles)(saved, target, given, placement)
    return run.result(saved["diagnostics"]["stopped"])
