"""Results as ArviZ's `InferenceData` (before 1.0) or as the `DataTree` that replaced it."""

import collections
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from pdjax.analysis import prediction
from pdjax.core import checks
from pdjax.runs.storage import archive
from pdjax.targets.about import About
from pdjax.targets.layout import leaf_name
from pdjax.targets.posterior import Posterior
from pdjax.targets.rows import VERY_TALL

_CELLS = 2**22  # log-likelihoods made at once
_CHEAP = 10**9  # rows times parameters times draws, for which `lp` is worked out unasked
_DRAW_AXES = ("chain", "draw")


def _import() -> tuple[Any, Any]:
    try:
        import arviz
        import xarray
    except ModuleNotFoundError as error:
        raise ImportError("`to_arviz` needs `pip install arviz`.") from error
    return arviz, xarray


def _is_tree(arviz: Any) -> bool:
    return not arviz.__version__.startswith("0.")


def dataset(
    tree: Any, axes: Sequence[str] = _DRAW_AXES, attributes: Any = None, about: About | None = None
) -> Any:
    """A variable for each leaf. A name that xarray cannot hold is changed as little as may be."""
    arviz, xarray = _import()
    about, named = about or About(), jax.tree_util.tree_leaves_with_path(tree)

    def held(name: str) -> str:
        return name.replace("/", ".") if _is_tree(arviz) else name

    variables, taken = {}, set(axes)
    reserved = {*axes, *(held(leaf_name(path)) for path, _ in named)}
    coordinates: dict[str, np.ndarray] = {}
    for path, leaf in named:
        name, shape = held(leaf_name(path)), np.shape(leaf)[len(axes) :]
        while True:
            own = [f"{name}_dim_{axis}" for axis in range(len(shape))]
            if name and taken.isdisjoint([name, *own]):
                break
            name += "_"
        taken.update([name, *own])
        given = zip(about.dims.get(leaf_name(path), ()), shape, strict=False)
        for axis, (dim, size) in enumerate(given):
            label, levels = held(dim), about.coords.get(dim, range(size))
            while label in reserved:
                label += "_"
            if label not in own and len(coordinates.setdefault(label, np.array(levels))) == size:
                own[axis] = label
        variables[name] = (*axes, *own), np.asarray(leaf)
    sizes = {a: n for dims, x in variables.values() for a, n in zip(dims, x.shape, strict=True)}
    notes: dict[str, Any] = {"inference_library": "pdjax"}
    notes["inference_library_version"] = archive.release()
    # NetCDF has no booleans, and no missing value.
    for name, value in dict(attributes or {}).items():
        if value is not None:
            plain = " ".join(map(str, value)) if isinstance(value, tuple | list) else value
            notes[name] = int(plain) if isinstance(plain, bool | np.bool_) else plain
    labels = {axis: coordinates.get(axis, np.arange(size)) for axis, size in sizes.items()}
    return xarray.Dataset(variables, labels, notes)


def assemble(groups: Mapping[str, Any]) -> Any:
    """The container of the installed ArviZ, from a dataset for each group."""
    arviz, xarray = _import()
    return xarray.DataTree.from_dict(groups) if _is_tree(arviz) else arviz.InferenceData(**groups)


def check_pointwise(wanted: Any, posterior: Posterior | None) -> None:
    """Refuse `log_likelihood=True` where there are no rows to give it for."""
    if wanted not in (True, False):
        raise TypeError(f"`log_likelihood` must be True or False; got {wanted!r}.")
    if wanted and posterior is None:
        raise ValueError("The log-likelihood needs the target. Use pdjax.load(path, target).")
    if wanted and posterior and posterior.rows is None and _own_pointwise(posterior) is None:
        raise ValueError("A plain log-density has no pointwise log-likelihood. Use a pdjax.Model.")


def _own_pointwise(posterior: Posterior) -> Any:
    return None if posterior.source is None else posterior.source.pointwise


def _allocate(count: int, shapes: Any, dtype: Any) -> Any:
    width = sum(math.prod(like.shape) for like in jax.tree.leaves(shapes))
    each = max(1, width * np.dtype(dtype).itemsize)
    checks.fits_in_memory(
        f"The log-likelihood of {width:,} observations at {count:,} draws",
        count * each,
        f"There is room for {checks.memory_limit() // each:,} draws in all. Leave `log_likelihood` "
        "out, or give `to_arviz` a larger `thin`, or for `scale` fewer `draws`.",
    )
    return jax.tree.map(lambda like: np.empty((count, *like.shape), dtype), shapes), width


def _batches(flat: np.ndarray, width: int) -> list[tuple[slice, np.ndarray]]:
    """Spans of the draws, and those draws padded to one shape."""
    step = int(np.clip(_CELLS // max(width, 1), 1, min(len(flat), 1024)))
    spans = [slice(start, min(start + step, len(flat))) for start in range(0, len(flat), step)]
    return [(span, np.resize(flat[span], (step, flat.shape[1]))) for span in spans]


@jax.jit
def _row_potentials(row: Any, points: jax.Array, rows: Any) -> jax.Array:
    return jax.vmap(jax.vmap(row.__call__, (None, 0)), (0, None))(points, rows)


def pointwise(posterior: Posterior, free: np.ndarray) -> Any:
    """Each observation's log-likelihood at free vectors of shape (chain, draw, d).

    An adapter names its own variables. A `Model` has one, `row`.
    """
    layout, rows, own = posterior.layout, posterior.rows, _own_pointwise(posterior)
    flat = np.reshape(free, (-1, layout.size)).astype(layout.dtype)
    if own is not None:
        each = jax.vmap(lambda point: own(layout.constrained(point)))
        shapes = jax.eval_shape(lambda point: own(layout.constrained(point)), flat[0])
        found, width = _allocate(len(flat), shapes, layout.dtype)
        for span, points in _batches(flat, width):
            for name, values in each(points).items():
                found[name][span] = np.asarray(values)[: span.stop - span.start]
    else:
        assert rows is not None
        shapes = {"row": jax.ShapeDtypeStruct((rows.count,), layout.dtype)}
        found, _ = _allocate(len(flat), shapes, layout.dtype)
        batches = _batches(flat, rows.chunk_size * layout.size)
        for number, chunk in enumerate(rows.chunks()):
            columns = slice(number * rows.chunk_size, (number + 1) * rows.chunk_size)
            for span, points in batches:
                part = found["row"][span, columns]
                values = _row_potentials(posterior.potential.row, points, chunk.rows)
                part[:] = -np.asarray(values)[: part.shape[0], : part.shape[1]]
    shaped = ((name, x.reshape(free.shape[:2] + x.shape[1:])) for name, x in found.items())
    return collections.OrderedDict(shaped)


def log_density(posterior: Posterior, free: np.ndarray) -> dict[str, np.ndarray]:
    """`lp`, the unconstrained log-density at each draw, unless that takes long passes over data."""
    held = sum(constant.size for constant in posterior.potential.prior.constants)
    flat = np.reshape(free, (-1, free.shape[-1]))
    if not 0 < len(flat) * (posterior.row_count * flat.shape[1] + held + 1) <= _CHEAP:
        return {}
    return {"lp": -posterior.values(flat).reshape(free.shape[:2])}


class Request(NamedTuple):
    """What an export holds beside the draws. `replicates` maps draws to responses by name."""

    posterior: Posterior | None
    about: About
    log_likelihood: bool
    replicates: Callable[[Any], dict[str, Any]] | None

    def export(self, groups: dict[str, Any]) -> Any:
        """`groups` with the responses, or with every column if a `Model` does not name its own."""
        if (posterior := self.posterior) is None or posterior.row_count > VERY_TALL:
            return assemble(groups)
        found = prediction.observed(posterior)
        if found is None and posterior.source is None and posterior.model is not None:
            found = posterior.model.columns
        data = {"observed_data": dataset(found, (), about=self.about)} if found else {}
        return assemble(groups | data)

    def _likelihoods(self, posterior: Posterior, free: np.ndarray) -> Any:
        found, responses = pointwise(posterior, free), prediction.observed(posterior) or {}
        # ArviZ pairs a likelihood with its predictive draws by name.
        paired = self.replicates is not None or (posterior.source and posterior.source.observed)
        if paired and len(responses) == 1 and _own_pointwise(posterior) is None:
            return dict.fromkeys(responses, found["row"])
        return found

    def groups(self, draws: Any, free: Any, stats: dict[str, Any], diagnostics: Any) -> Any:
        """The groups with axes (chain, draw), for reported draws whose free vectors are `free`."""
        trees = {"posterior": draws}
        if self.posterior is not None:
            if self.log_likelihood:
                trees["log_likelihood"] = self._likelihoods(self.posterior, free)
            if self.replicates is not None:
                trees["posterior_predictive"] = self.replicates(draws)
            stats = stats | log_density(self.posterior, free)
        found = {name: dataset(tree, about=self.about) for name, tree in trees.items()}
        return found | {"sample_stats": dataset(stats, attributes=diagnostics)}
