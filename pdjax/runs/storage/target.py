"""What a saved file knows of its target: enough to set it up again, and to refuse another."""

import math
from typing import Any

import jax
import numpy as np

from pdjax.geometry.preconditioner import Preconditioner
from pdjax.runs.storage import archive
from pdjax.runs.storage.trees import pack_tree, unpack_tree
from pdjax.targets import constraints as ranges
from pdjax.targets.layout import Layout, as_arrays
from pdjax.targets.model import Described
from pdjax.targets.posterior import Posterior, prepare
from pdjax.targets.walls import Region
from pdjax.tracing.hoist import digest

_NAMED = {name: getattr(ranges, name) for name in ("real", "positive", "ordered", "simplex")}
_RADII = np.array([0, 1, -1, 3, -3, 10, -10])  # in posterior standard deviations
_REMEDY = "Pass the target that made it, or leave `target` out to read the result only."


def signature(words: Any, numbers: Any) -> str:
    """A digest of a set-up by this release. What a run learnt is used again only under the same."""
    text = str((archive.release(), words)).encode()
    return digest([np.frombuffer(text, np.uint8), *jax.tree.leaves(numbers)])


def check_passed(name: str, needed: bool, given: Any, valid: bool) -> None:
    """Refuse `load`'s option `name`, unless it is given just when the run `needed` such code."""
    if needed and not valid:
        raise ValueError(f"This run's {name} is your own. Pass it to `load` as `{name}=`.")
    if not needed and given is not None:
        raise ValueError(f"This run's {name} is saved with it. Leave `{name}` out.")


def _data(posterior: Posterior) -> list[str]:
    """A digest for each column. It is the same however the numbers are typed or chunked."""
    found = []
    for column in jax.tree.leaves(posterior.rows and posterior.rows.columns):
        step = max(1, 2**20 // max(1, column[0].size))
        exact = posterior.layout.dtype if column.dtype.kind not in "biu" else np.float64
        parts = (column[start : start + step] for start in range(0, len(column), step))
        found.append(digest(part.astype(exact).astype("<f8") + 0.0 for part in parts))
    return found


def _evidence(
    posterior: Posterior, preconditioner: Preconditioner, points: np.ndarray
) -> dict[str, Any]:
    parts = [part for part in posterior.potential if part is not None]
    values, gradients = zip(*map(posterior.value_and_gradient, points), strict=True)
    scale = np.asarray(preconditioner.scale, np.float64)
    with np.errstate(all="ignore"):
        slopes = np.stack(gradients) * scale if scale.ndim == 1 else np.stack(gradients) @ scale
    return {
        "names": posterior.layout.free_names,
        "rows": posterior.row_count,
        "data": _data(posterior),
        "code": [part.program.fingerprint for part in parts],
        "constants": digest(constant for part in parts for constant in part.constants),
        "points": points,
        "values": np.array(values),
        "slopes": slopes,
    }


def _pack_range(constraint: ranges.Constraint) -> Any:
    if constraint.limits is not None:
        return {"interval": list(constraint.limits)}
    return next((name for name, known in _NAMED.items() if constraint is known), None)


def _boundaries(layout: Layout) -> dict[str, Any]:
    return {"masses": layout.masses, "walls": layout.walls and layout.walls._asdict()}


def _restore_boundaries(saved: dict[str, Any], layout: Layout) -> None:
    """Give the layout the run's spikes and walls, unless it has others."""
    given, kept = jax.tree.leaves(_boundaries(layout)), jax.tree.leaves(saved)
    same = len(given) == len(kept) and all(map(np.array_equal, given, kept))
    if layout.has_boundaries and not same:
        raise ValueError("This run's spikes and walls are saved with it, and these differ.")
    layout.masses, layout.walls = saved["masses"], saved["walls"] and Region(**saved["walls"])
    if layout.walls is not None and not layout.wall_names:
        layout.wall_names = [f"wall {row}" for row in range(len(layout.walls.limit))]


def pack_target(posterior: Posterior, preconditioner: Preconditioner) -> dict[str, Any]:
    """The start and the constraints, digests of the data, and the density at a few points."""
    layout = posterior.layout
    directions = np.random.default_rng(0).choice([-1.0, 1.0], (4, layout.size))
    points = preconditioner.to_free(_RADII[:, None] * directions[(np.arange(len(_RADII)) + 1) // 2])
    return _evidence(posterior, preconditioner, points) | {
        "precision": layout.dtype.name,
        "init": pack_tree(layout.position(layout.start)),
        "constraints": [_pack_range(constraint) for constraint in layout.constraints],
        "boundaries": _boundaries(layout),
    }


def check_precision(dtype: Any) -> None:
    """Refuse to carry on a float64 run in float32."""
    if jax.dtypes.canonicalize_dtype(dtype) != np.dtype(dtype):
        raise ValueError(
            "This run is in float64, and JAX is now set to float32. Call "
            "jax.config.update('jax_enable_x64', True) first."
        )


def _constraints(packed: list[Any], init: Any) -> Any:
    structure: Any = jax.tree.structure(init)
    if None in packed:
        raise ValueError("This run has constraints of your own. Pass `constraints=` to `load`.")
    if structure.num_leaves != len(packed):
        raise ValueError(f"`init` has {structure.num_leaves} arrays; the run had {len(packed)}.")
    return structure.unflatten(
        _NAMED[one] if isinstance(one, str) else ranges.interval(*one["interval"]) for one in packed
    )


def _difference(
    saved: dict[str, Any], posterior: Posterior, preconditioner: Preconditioner
) -> str | None:
    layout = posterior.layout
    if layout.free_names != saved["names"]:
        return f"its parameters were {saved['names'][:6]}, not {layout.free_names[:6]}"
    found = _evidence(posterior, preconditioner, saved["points"])
    # An adapter's rows and code may differ between releases, where its density does not.
    same_code = found["code"] == saved["code"]
    if same_code or type(layout) is Layout:
        if found["rows"] != saved["rows"]:
            return f"its data had {saved['rows']:,} rows, not {found['rows']:,}"
        if found["data"] != saved["data"]:
            return "its data were different"
    if same_code:
        return None if found["constants"] == saved["constants"] else "it closed over other data"
    eps = np.finfo(layout.dtype).eps
    finite = np.isfinite(saved["values"]) & np.isfinite(saved["slopes"]).all(axis=1)
    values, slopes = saved["values"][finite], saved["slopes"][finite]
    slack = (math.sqrt(eps) + 30 * preconditioner.resolution(layout.dtype)) * (
        1 + np.abs(slopes).max(1)
    )
    close = np.abs(found["slopes"][finite] - slopes).max(axis=1) <= slack
    close &= np.abs(found["values"][finite] - values) <= slack + 100 * eps * np.abs(values)
    return None if close.all() else "its log-density, or the data in it, were different"


def restore_target(
    saved: dict[str, Any], preconditioner: Preconditioner, target: Any, init: Any, constraints: Any
) -> Posterior:
    """`target`, set up as in the saved run. Another target, or other data, is refused."""
    check_precision(saved["precision"])
    rebuilt = init is None and not isinstance(target, Described)
    if not isinstance(target, Described):
        init = unpack_tree(saved["init"]) if init is None else as_arrays(init)
        init = jax.tree.map(lambda leaf: leaf.astype(saved["precision"]), init)
        if constraints is None:
            constraints = _constraints(saved["constraints"], init)
    try:
        posterior = prepare(target, init, constraints)
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        if not rebuilt:
            raise
        raise ValueError(
            f"This target cannot take the saved run's parameters, {saved['names'][:6]}: {error!r}. "
            f"{_REMEDY} If positions are of a class of your own, pass one as `init=`."
        ) from error
    if posterior.layout.dtype != saved["precision"]:
        raise ValueError(
            f"The run was in {saved['precision']}, and this target is in {posterior.layout.dtype}. "
            "Set `jax_enable_x64` as it was."
        )
    if reason := _difference(saved, posterior, preconditioner):
        raise ValueError(f"The file was saved from another target: {reason}. {_REMEDY}")
    _restore_boundaries(saved["boundaries"], posterior.layout)
    return posterior
