"""BlackJAX's NUTS on the models of `benchmarks.multilevel`, with all the help that is known.

Indicator columns are read by index, which is several times faster than the dense product. Each
effect is standardised by its own Gaussian approximation given its sd, which is partial centring
with an exponent that follows the sd. The rest is whitened at the mode of these coordinates.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from scipy import optimize

from benchmarks import multilevel
from benchmarks.multilevel import LEVELS, PRIOR_SD, QUANTILE
from benchmarks.speed import judge, nuts
from benchmarks.speed.worker import Job, time_blocks

# Trees of 3, 7, 15 and 31 steps just pass half a period at 1.1, 0.48, 0.23 and 0.11.
_STEPS = (1.1, 0.8, 0.6, 0.48, 0.35, 0.23, 0.16, 0.11)
_ACCEPTANCE = 0.7
_BLOCK = 10
_ROUNDS = 5
_DIAGONAL = "tailnum"  # a dense root for its levels would cost more than the rows


@dataclasses.dataclass(frozen=True)
class Posterior:
    """A density in free coordinates, in which `groups` are the effects with unknown sds.

    `rows(values, data)` is the log-likelihood. `rest(free)` gives the values of everything but
    those effects, each group's sds, and the log prior with its Jacobian.
    """

    start: dict[str, Any]
    rows: Callable[[Any, Any], jax.Array]
    rest: Callable[[Any], tuple[dict[str, Any], dict[str, Any], jax.Array]]
    data: dict[str, Any]
    groups: tuple[str, ...] = ()

    def values(self, free: Any, guides: Any) -> tuple[dict[str, Any], jax.Array]:
        """The model's sites, and the log prior. A guide is an effect's precision and potential."""
        values, sds, prior = self.rest(free)
        for name in self.groups:
            precision, potential = guides[name]
            share = 1 / (1 + sds[name] ** 2 * precision)
            standard = sds[name] * share * potential + jnp.sqrt(share) * free[name]
            values[name] = sds[name] * standard
            prior += jnp.sum(jnp.log(share) - standard**2) / 2
        return values, prior

    def log_density(self, free: Any, guides: Any, data: Any) -> jax.Array:
        values, prior = self.values(free, guides)
        return prior + self.rows(values, data)

    def guides(self, values: Any, data: Any) -> dict[str, Any]:
        """The likelihood's quadratic in each effect alone, at `values`."""
        found = {}
        for name in self.groups:
            gradient = jax.grad(lambda u, name=name: self.rows(values | {name: u}, data))
            # A factor's groups share no row, so one product gives its Hessian's diagonal.
            slope, precision = jax.jvp(gradient, (values[name],), (-jnp.ones_like(values[name]),))
            found[name] = precision, slope + precision * values[name]
        return found


class _Joint(Posterior):
    """One short group, `coefficients`, which is standardised as a whole: `beta`, then `carrier`.

    Under a horseshoe, a carrier that is shrunk to zero pins the intercept, and so moves the rest.
    """

    def values(self, free: Any, guides: Any) -> tuple[dict[str, Any], jax.Array]:
        _, sds, prior = self.rest(free)
        sd, (precision, potential) = sds["coefficients"], guides["coefficients"]
        root = jnp.linalg.cholesky(jnp.eye(len(sd)) + sd[:, None] * precision * sd)
        shifted = solve_triangular(root, sd * potential, lower=True) + free["coefficients"]
        standard = solve_triangular(root.T, shifted)
        prior -= jnp.sum(jnp.log(jnp.diag(root)) + standard**2 / 2)
        return self._named(sd * standard), prior

    def guides(self, values: Any, data: Any) -> dict[str, Any]:
        gradient = jax.grad(lambda u: self.rows(self._named(u), data))
        u = jnp.append(values["beta"], values["carrier"])
        precision = jax.lax.map(lambda v: jax.jvp(gradient, (u,), (v,))[1], -jnp.eye(len(u)))
        return {"coefficients": (precision, gradient(u) + precision @ u)}

    @staticmethod
    def _named(coefficients: jax.Array) -> dict[str, Any]:
        return {"beta": coefficients[:7], "carrier": coefficients[7:]}


def _normal(x: jax.Array) -> jax.Array:
    return -jnp.sum(x**2) / (2 * PRIOR_SD**2)


def _half_normal(log: jax.Array) -> jax.Array:
    return log - jnp.exp(2 * log) / 2


def _half_cauchy(log: jax.Array) -> jax.Array:
    return jnp.sum(log - jax.nn.softplus(2 * log))


def _logistic(values: Any, data: Any) -> jax.Array:
    width = len(data["x"])
    eta = values["beta"][:width] @ data["x"]
    for name in sorted(set(data) & set(LEVELS)):
        effects = values[name]
        effects = jnp.pad(effects, (LEVELS[name] - len(effects), 0))  # a first level left out
        eta += effects.at[data[name]].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jnp.sum(data["y"] * eta - jax.nn.softplus(eta))


def _logistic_data(columns: Any, names: tuple[str, ...]) -> dict[str, Any]:
    data = {"x": columns["x"].T.copy(), "y": (columns["delay"] > 15).astype(float)}
    return data | {name: columns[name] for name in names}


def _grouped(names: tuple[str, ...], columns: Any) -> Posterior:
    def rest(free: Any) -> Any:
        sds = dict(zip(names, jnp.exp(free["log_sd"]), strict=True))
        values = {"beta": free["beta"]} | {f"sd_{name}": sds[name] for name in names}
        return values, sds, _normal(free["beta"]) + _half_normal(free["log_sd"]).sum()

    start = {"beta": np.zeros(7), "log_sd": np.full(len(names), -1.0)}
    start |= {name: np.zeros(LEVELS[name]) for name in names}
    return Posterior(start, _logistic, rest, _logistic_data(columns, names), names)


def _dummies(names: tuple[str, ...], columns: Any) -> Posterior:
    ends = np.cumsum([7, *(LEVELS[name] - 1 for name in names)])

    def rest(free: Any) -> Any:
        effects = dict(zip(names, jnp.split(free["beta"], ends[:-1])[1:], strict=True))
        return free | effects, {}, _normal(free["beta"])

    return Posterior({"beta": np.zeros(ends[-1])}, _logistic, rest, _logistic_data(columns, names))


def _horseshoe(columns: Any) -> Posterior:
    def rest(free: Any) -> Any:
        sds = jnp.append(jnp.full(7, PRIOR_SD), jnp.exp(free["tau"] + free["local"]))
        return {}, {"coefficients": sds}, _half_cauchy(free["tau"]) + _half_cauchy(free["local"])

    start = {"coefficients": np.zeros(22), "tau": -1.0, "local": np.zeros(15)}
    return _Joint(start, _logistic, rest, _logistic_data(columns, ("carrier",)), ("coefficients",))


def _ordinal(columns: Any) -> Posterior:
    def rest(free: Any) -> Any:
        cuts = jnp.cumsum(jnp.append(free["first"], jnp.exp(free["gaps"])))
        prior = _normal(free["beta"]) + _normal(cuts) + free["gaps"].sum()
        return {"beta": free["beta"], "cuts": cuts}, {}, prior

    def rows(values: Any, classes: Any) -> jax.Array:
        # σ(b) − σ(a) = σ(b)·σ(−a)·(1 − exp(a − b)), and the end classes need one factor.
        cuts, total = values["cuts"], 0.0
        for k, x in enumerate(classes):
            eta = values["beta"] @ x
            if k < len(cuts):
                total -= jax.nn.softplus(eta - cuts[k]).sum()
            if k > 0:
                total -= jax.nn.softplus(cuts[k - 1] - eta).sum()
            if 0 < k < len(cuts):
                total += len(eta) * jnp.log(-jnp.expm1(cuts[k - 1] - cuts[k]))
        return total

    data = multilevel.MODELS["flights-ordinal"].data(columns)
    classes = [data["x"][data["y"] == k].T.copy() for k in range(4)]
    return Posterior({"beta": np.zeros(6), "first": 0.0, "gaps": np.zeros(2)}, rows, rest, classes)


def _quantile(columns: Any) -> Posterior:
    def rest(free: Any) -> Any:
        values = {"beta": free["beta"], "scale": jnp.exp(free["scale"])}
        return values, {}, _normal(free["beta"]) + _half_normal(free["scale"])

    def rows(values: Any, data: Any) -> jax.Array:
        error = data["y"] - values["beta"] @ data["x"]
        loss = jnp.sum(error * (QUANTILE - (error < 0)))
        return -loss / values["scale"] - len(error) * jnp.log(values["scale"])

    data = {"x": columns["x"].T.copy(), "y": columns["delay"] / 30}
    return Posterior({"beta": np.zeros(7), "scale": 0.0}, rows, rest, data)


POSTERIORS: dict[str, Callable[[Any], Posterior]] = {
    "flights-dest": functools.partial(_grouped, multilevel.DEST),
    "flights-tail": functools.partial(_grouped, multilevel.TAIL),
    **{name: functools.partial(_dummies, names) for name, names in multilevel.DUMMIES.items()},
    "flights-horseshoe": _horseshoe,
    "flights-ordinal": _ordinal,
    "flights-quantile": _quantile,
}


def _place(frame: Any, z: jax.Array) -> jax.Array:
    """From whitened coordinates to free ones. Those past the dense root are standard already."""
    size = len(frame["root"])
    return frame["centre"] + jnp.concatenate([frame["root"] @ z[:size], z[size:]])


def _frame(posterior: Posterior, data: Any) -> tuple[Any, Any, Any]:
    """The frame, and in it the log-density and the sites, as functions of (z, frame, ...)."""
    dense = {name: leaf for name, leaf in posterior.start.items() if name != _DIAGONAL}
    diagonal = {name: leaf for name, leaf in posterior.start.items() if name == _DIAGONAL}
    start, unravel = ravel_pytree(jax.tree.map(np.asarray, (dense, diagonal)))
    size, origin = len(ravel_pytree(dense)[0]), np.zeros(len(start))

    def free(z: jax.Array, frame: Any) -> dict[str, Any]:
        dense, diagonal = unravel(_place(frame, z))
        return dense | diagonal

    def log_density(z: jax.Array, frame: Any, data: Any) -> jax.Array:
        return posterior.log_density(free(z, frame), frame["guides"], data)

    def sites(z: jax.Array, frame: Any) -> dict[str, Any]:
        return posterior.values(free(z, frame), frame["guides"])[0]

    energy = jax.jit(jax.value_and_grad(lambda *args: -log_density(*args)))
    guides = jax.jit(lambda frame, data: posterior.guides(sites(origin, frame), data))
    blank = {name: (np.zeros(len(posterior.start[name])),) * 2 for name in posterior.groups}
    frame = {"centre": np.asarray(start), "root": 0.01 * np.eye(size), "guides": blank}
    for _ in range(_ROUNDS):
        frame["guides"] = guides(frame, data)
        found = optimize.minimize(
            energy, origin, (frame, data), "L-BFGS-B", True, options={"maxiter": 40, "ftol": 1e-9}
        )
        frame["centre"] = np.asarray(_place(frame, found.x))
        # Secants over one sd, since a kinked likelihood has no curvature at a point.
        secants = np.array(
            [
                (energy(step, frame, data)[1] - energy(-step, frame, data)[1])[:size] / 2
                for step in np.eye(size, len(start))
            ]
        )
        curvatures, axes = np.linalg.eigh((secants + secants.T) / 2)
        frame["root"] = frame["root"] @ (axes / np.sqrt(np.abs(curvatures))) @ axes.T
    return jax.device_put(frame), log_density, sites


def tuned(job: Job) -> list[dict[str, Any]]:
    """One chain, with the longest step that is accepted often enough. It saves its moments."""
    posterior = POSTERIORS[job.model](multilevel.table(job.rows))
    data = jax.device_put(posterior.data)
    frame, log_density, sites = _frame(posterior, data)
    size = len(frame["centre"])

    @jax.jit
    def block(data: Any, step: float, state: Any, number: int) -> tuple[Any, jax.Array]:
        kernel = blackjax.nuts(lambda z: log_density(z, frame, data), step, jnp.ones(size))
        state, (draws, info) = nuts.chain(kernel, state, number, _BLOCK)
        return state, jnp.column_stack([info.acceptance_rate, info.num_integration_steps, draws])

    start = jnp.asarray(np.random.default_rng(0).normal(size=size))
    evaluate = jax.jit(jax.value_and_grad(log_density))
    state = blackjax.mcmc.hmc.HMCState(start, *evaluate(start, frame, data))
    state, _ = block(data, _STEPS[-2], state, 2**30)
    for number, step in enumerate(_STEPS):
        state, record = block(data, step, state, 2**29 + number)
        if record[:, 0].mean() > _ACCEPTANCE:
            break
    run = time_blocks(functools.partial(block, data, step), state, job.seconds)
    record = run["draws"][0]
    values = jax.vmap(sites, (0, None))(record[:, 2:], frame)
    draws = multilevel.compared(job.model, jax.tree.map(lambda leaf: leaf[None], values))
    np.savez(job.cached("reference"), **judge.moments(draws))
    acceptance, gradients = record[:, :2].mean(axis=0)
    settings = (
        f"step {step:.2f}, acceptance {acceptance:.2f}, {gradients:.0f} gradients a draw at "
        f"{1e3 * run['cpu'] / record[:, 1].sum():.1f} ms"
    )
    return [run | {"draws": draws, "settings": settings}]
