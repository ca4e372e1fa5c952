"""`from_numpyro`: an unchanged NumPyro model as a target."""

import functools
import math
import re
import traceback
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from pdjax.bounds import mend
from pdjax.geometry.mode import foresee_mode
from pdjax.interop.program import reads_an_array
from pdjax.interop.splitting import split
from pdjax.targets.about import About
from pdjax.targets.data import read_data
from pdjax.targets.layout import Layout
from pdjax.targets.model import Described, Forecast, Model
from pdjax.targets.posterior import prepare
from pdjax.tracing.compiling import quick_jit
from pdjax.tracing.values import evaluate as evaluate_jaxpr

if TYPE_CHECKING:
    from pdjax.interop.numpyro_sites import Sites

_LARGEST_SITE = 10_000  # numbers in one draw of a deterministic site
_FEW = 16  # parameters, up to which a sampler is likely to want the Hessian
_TALL = 1000  # rows, from which a full gradient is worth a warning
# Off zero, where symmetric models have a saddle; then ever further afield.
_START_RADII = [0.1, 0.0, *[1.0, 2.0, 5.0, 10.0] * 10]
_TABLES = re.compile(r"\b(pandas|polars|pyarrow)[./\\]")


def _reference(sites: "Sites") -> Callable[[Any], tuple[float, np.ndarray]]:
    """NumPyro's own potential and its flat gradient. They compile while the model is split."""

    def evaluate(free: Any) -> tuple[float, np.ndarray]:
        value, *gradient = reference(closed.consts, free)
        return float(value), np.concatenate([np.ravel(x) for x in gradient], dtype=np.float64)

    # The data are passed as arguments, since compiling them in as constants is slow.
    @functools.partial(quick_jit, calls=2)
    def reference(constants: Any, free: Any) -> Any:
        return evaluate_jaxpr(closed.jaxpr, constants, *jax.tree.leaves(free))

    zeros = {name: np.zeros(like.shape, like.dtype) for name, like in sites.free.items()}
    with jax.default_matmul_precision("highest"):
        closed = jax.make_jaxpr(jax.value_and_grad(sites.potential))(zeros)
    reference.ahead(closed.consts, zeros)
    return evaluate


def _feasible(sites: "Sites", reference: Callable[[Any], Any]) -> list[tuple[Any, Any]]:
    """One or two free positions, each with its potential and gradient, which are finite."""
    rng = np.random.default_rng(0)
    found: list[tuple[Any, Any]] = []
    for radius in _START_RADII:
        if found and not radius:
            continue
        free = {
            name: np.asarray(rng.uniform(-radius, radius, like.shape), like.dtype)
            for name, like in sites.free.items()
        }
        value, gradient = reference(free)
        if np.isfinite(value) and np.isfinite(gradient).all():
            found.append((free, (value, gradient)))
        if len(found) == 2:
            break
    return found


class NumPyroTarget(Described):
    """What `from_numpyro` returns.

    Attributes:
        row_count: the number of rows that can be subsampled, or 0.
        notes: which sites were split into rows, and why any others were not.
    """

    def __init__(self, sites: "Sites") -> None:
        self._sites = sites
        reference, terms = _reference(sites), sites.density.outputs
        model, names, unsplit = split(sites.density, terms["priors"], terms["observed"])
        points = _feasible(sites, reference)
        zeros = {name: np.zeros(like.shape, like.dtype) for name, like in sites.free.items()}
        self._default = points[0][0] if points else zeros
        shown = sites.reports.outputs["deterministic"]
        sizes = {k: sum(math.prod(x.shape) for x in jax.tree.leaves(v)) for k, v in shown.items()}
        self._shown = {name: shown[name] for name in shown if sizes[name] <= _LARGEST_SITE}
        super().__init__(mend(self._log_density), None, None, self._with_deterministic)
        self.pointwise, self.forecast = self._pointwise, self._forecast
        self.about = About(dims=sites.dims)

        notes = [] if points else self._not_finite(zeros)
        if model is not None:
            model.log_prior, model.log_likelihood = (
                mend(model.log_prior),
                mend(model.log_likelihood),
            )
            if doubt := self._disagreement(model, points):
                unsplit |= dict.fromkeys(names, (model.row_count, doubt))
                model = None
        sites.density.release()
        self.row_count = 0 if model is None else model.row_count
        if model is not None:
            self.target = model
            notes.append(f"The sites {names} are split into {self.row_count:,} rows.")
        # A row is an observation only if every site has a term in each row.
        shapes = {name: terms["observed"][name].shape for name in self._likelihoods}
        in_rows = (
            name in names and self.row_count in (shapes[name] or [self.row_count])
            for name in shapes
        )
        if shapes and not (self.row_count and all(in_rows)):
            self.observations = self._observations
        for name, (length, reason) in unsplit.items():
            notes.append(f"The site {name!r} uses the full gradient, because {reason}.")
            if length >= _TALL:
                warnings.warn(notes[-1], stacklevel=3)
        if large := [name for name in shown if name not in self._shown]:
            notes.append(
                f"The deterministic sites {large} are left out of the draws, since each holds over "
                f"{_LARGEST_SITE:,} numbers. The result's `predict` computes them."
            )
            warnings.warn(notes[-1], stacklevel=3)
        self.notes = tuple(notes)
        self.init = jax.device_get(sites.constrain(self._default))

    def _log_density(self, free: Any) -> Any:
        terms = self._sites.density.outputs
        values = self._sites.density.evaluate([terms["priors"], terms["observed"]], free)
        return sum(value.sum() for value in jax.tree.leaves(values))

    def _not_finite(self, free: Any) -> list[str]:
        """A note on each observed site whose log-density is not finite at `free`."""
        terms = self._sites.density.evaluate(self._sites.density.outputs["observed"], free)
        return [
            f"No start was found: the site {name!r} has no finite log-density at index "
            f"{np.argwhere(~np.isfinite(term))[0].tolist()}. Look at the data there."
            for name, term in terms.items()
            if not np.isfinite(term).all()
        ]

    def _with_deterministic(self, position: Any) -> Any:
        return position | self._sites.reports.evaluate(self._shown, position)

    @functools.cached_property
    def observed(self) -> dict[str, Any] | None:  # type: ignore[override]
        """The data of the observed sites."""
        return self._sites.observed or None

    def _forecast(self, data: Any, kind: str) -> Forecast:
        from pdjax.interop import numpyro_forecast

        args, kwargs, replaced = numpyro_forecast.arguments(self._sites, data)

        def read(args: Any, kwargs: Any) -> Forecast:
            call = functools.partial(self._sites.call.func, *args, **kwargs)
            return numpyro_forecast.forecast(self._sites, call, replaced, kind, self.init)

        return _read(read, args, kwargs)

    @property
    def _likelihoods(self) -> dict[str, Any]:
        terms = self._sites.reports.outputs["pointwise"]
        # A factor of one number, with no data in it, is part of the prior.
        rows = {
            name: term
            for name, term in terms.items()
            if name not in self._sites.factors or term.shape or reads_an_array(term)
        }
        return rows or terms

    def _pointwise(self, position: Any) -> dict[str, jax.Array]:
        return self._sites.reports.evaluate(self._likelihoods, position)

    def _observations(self, free: Any) -> jax.Array:
        density = self._sites.density
        terms = [density.outputs["observed"][name] for name in sorted(self._likelihoods)]
        return jax.numpy.concatenate([term.ravel() for term in density.evaluate(terms, free)])

    def _disagreement(self, model: Model, points: list[tuple[Any, Any]]) -> str | None:
        """Why the split cannot be used, if it does not give NumPyro's potential and gradient."""
        if not points:
            return "no position with a finite density was found at which to check its rows"
        # Traced as `sample` will trace it, so that the same code is checked, and compiled once.
        posterior = prepare(Described(model, points[0][0]))
        if posterior.layout.size <= _FEW:  # The Hessian is traced while the gradient compiles.
            foresee_mode(posterior)
        tolerance = math.sqrt(np.finfo(self._sites.dtype).eps)
        for free, reference in points:
            found = posterior.value_and_gradient(posterior.layout.flatten(free))
            for own, theirs in zip(found, reference, strict=True):
                # NumPyro sums in the working precision, where like rows all round the same way.
                size = np.max(np.abs(theirs)) + math.sqrt(model.row_count)
                slack = tolerance + np.finfo(self._sites.dtype).eps * model.row_count / 8
                if not np.max(np.abs(own - theirs)) <= slack * size:
                    return "its rows do not add up to NumPyro's own potential and gradient"
        return None

    def layout(self, init: Any) -> Layout:
        """The layout of the sites, starting from constrained values for any of them."""
        from pdjax.interop.numpyro_sites import SiteLayout

        return SiteLayout(self._sites, self._default, init)

    def __repr__(self) -> str:
        return "\n".join([f"NumPyro model with latent sites {list(self._default)}.", *self.notes])


def _as_arrays(value: Any, name: str) -> Any:
    """An argument, with an array for each pandas, polars or Arrow column in it."""
    kind = type(value)
    # `jax.tree.map` would sort a dict, whose order the model may rest on.
    if kind is dict:
        return {key: _as_arrays(part, f"{name}[{key!r}]") for key, part in value.items()}
    if kind in (list, tuple):
        return kind(_as_arrays(part, f"{name}[{index}]") for index, part in enumerate(value))
    is_column = hasattr(kind, "to_numpy") and hasattr(kind, "__len__")
    return read_data({name: value})[name] if is_column and not hasattr(kind, "columns") else value


def _read(trace: Callable[[Any, Any], Any], args: Any, kwargs: Any) -> Any:
    # The model may use a column's own methods, so it first gets its arguments as they are.
    for convert in (lambda given, label: given), _as_arrays:
        arguments = convert(args, "args"), convert(kwargs, "kwargs")
        try:
            return trace(*arguments)
        except Exception as error:
            if not _TABLES.search("".join(traceback.format_exception(error))):
                raise
            cause = error
    raise TypeError(
        "The model computes with a pandas, polars or Arrow object, which JAX cannot read: "
        f"{cause!r:.200}. Pass its columns as arguments, or call `.to_numpy()` on it."
    ) from cause


def from_numpyro(model_fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> NumPyroTarget:
    """The posterior of the NumPyro model `model_fn(*args, **kwargs)`, as a target.

    It carries its own start and constraints. Draws are keyed by site name, and include the
    deterministic sites. `init`, `chain_inits` and `centre` are dicts of constrained values, and
    may leave sites out.

    Observed sites are split into rows, for exact subsampling, where the model's program shows the
    rows to be independent given the latent sites. The rest use the full gradient, and the target's
    `notes` say why. Plates are taken whole, whatever their `subsample_size`. A pandas, polars or
    Arrow column among the arguments is read as an array.

    Raises:
        ValueError: if a latent site is discrete, or the density is random.

    Example:
        >>> import jax, numpy as np, numpyro, numpyro.distributions as dist, pdjax
        >>> def model(counts):
        ...     rate = numpyro.sample("rate", dist.Gamma(2, 1))
        ...     numpyro.sample("counts", dist.Poisson(rate), obs=counts)
        >>> target = pdjax.from_numpyro(model, np.array([3, 5, 6]))
        >>> round(float(pdjax.sample(target, key=jax.random.key(0)).draws["rate"].mean()))  # 16/4
        4
    """
    if not callable(model_fn):
        raise TypeError(f"`model_fn` must be a NumPyro model function; got {model_fn!r}.")
    try:
        import numpyro  # noqa: F401
    except ModuleNotFoundError as error:
        raise ImportError("`from_numpyro` needs `pip install numpyro`.") from error
    from pdjax.interop.numpyro_sites import Sites

    return NumPyroTarget(_read(functools.partial(Sites, model_fn), args, kwargs))
