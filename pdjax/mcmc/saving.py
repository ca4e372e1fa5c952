"""The state of `sample`'s chains, under names that no release changes.

Only the mathematical state is relied on. The plan is made again from the target, and what a chain
held of the old plan, such as the rest of a bound, is used only if the new plan is the same.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from pdjax.core.devices import Placement
from pdjax.core.randomness import Stream
from pdjax.geometry.preconditioner import Geometry, Preconditioner, Umbrella
from pdjax.mcmc import family
from pdjax.mcmc.adjusted.kernel import Adjusted
from pdjax.mcmc.adjusted.tall import restored_plan
from pdjax.mcmc.boundaries.spikes import unpacked
from pdjax.mcmc.chains import Chains, grouped, started
from pdjax.mcmc.dynamics import Dynamics, move, signed_rates
from pdjax.mcmc.options import Settings
from pdjax.mcmc.plan import Plan, adjusted_plan, make_plan
from pdjax.pdmp.clock import Bound, checked_bound
from pdjax.pdmp.thinning import Loop
from pdjax.runs.storage.target import check_passed, signature
from pdjax.subsampling.estimators import Estimator
from pdjax.subsampling.options import Subsample
from pdjax.surrogate.chart import Centring, Chart
from pdjax.surrogate.fit import Fit
from pdjax.targets.posterior import Posterior

_OWN = "own"
# The names in a file, and the fields that they fill. Renaming a field must not change a file.
_CLOCKS = {
    "until_draw": "until_draw",
    "until_refresh": "until_refresh",
    "since_record": "since_record",
    "steps_since_draw": "steps",
    "status": "status",
}
_CENTRING = "centre", "pick", "influence", "shares", "pull", "depth"
_FRAME = "spread", "axes", "stretch"
_SETTINGS = "whiten", "centre", "refresh_rate", "spacing", "warmup", "max_steps", "keep_path"


def _behaviour(dynamics: Dynamics, state: Any) -> np.ndarray:
    """What a dynamics does from one state, by which the user's own is known again."""
    position, velocity = jax.device_put(state)
    key = jax.random.key(0, impl="threefry2x32")
    gradient = 1 + position[::-1] ** 2
    parts = (
        dynamics.velocity(key, position),
        dynamics.jump(key, position, velocity, gradient),
        signed_rates(dynamics, position, velocity, gradient),
        *move(dynamics, position, velocity, position.dtype.type(0.1)),
    )
    return np.concatenate([np.ravel(part) for part in parts])


def _pack_dynamics(dynamics: Dynamics, state: Any) -> dict[str, Any]:
    if (recipe := family.RECIPES.get(dynamics)) is None:
        return {"name": _OWN, "behaviour": _behaviour(dynamics, state)}
    return {"name": recipe[0], "options": recipe[1]}


def _dynamics(saved: dict[str, Any], given: Any, state: Any) -> Dynamics:
    if saved["name"] != _OWN:
        dynamics = family.METHODS[saved["name"]](**saved["options"])
        if given is not None and family.resolve(given) != dynamics:
            raise ValueError(f"This run's method is {saved['name']!r}. Leave `method` out.")
        return dynamics
    if not isinstance(given, Dynamics):
        raise ValueError("This run has a dynamics of your own. Pass it to `load` as `method=`.")
    try:
        np.testing.assert_allclose(_behaviour(given, state), saved["behaviour"], 1e-3, 1e-4)
    except (AssertionError, TypeError) as error:
        raise ValueError(
            "`method` is not the dynamics that made this run. Pass that one."
        ) from error
    return given


def _pack_settings(settings: Settings) -> dict[str, Any]:
    packed = {name: getattr(settings, name) for name in ("estimator", "bound", *_SETTINGS)}
    packed["method"] = "auto" if settings.dynamics is None else "given"
    if isinstance(estimator := settings.estimator, Subsample):
        constants = estimator.constants
        if estimator.kind == "hybrid" and constants is not None:
            constants = [np.asarray(part, float) for part in constants]
        elif constants is not None:
            constants = np.asarray(constants, float)
        packed["estimator"] = {"kind": estimator.kind, "batch": estimator.batch}
        packed["estimator"]["constants"] = constants
    elif isinstance(estimator, Estimator):
        packed["estimator"] = _OWN
    if settings.has_own_bound:
        packed["bound"] = settings.bound._asdict() if isinstance(settings.bound, Bound) else _OWN
    return packed


def _settings(saved: dict[str, Any], dynamics: Dynamics, given: dict[str, Any]) -> Settings:
    found = {name: saved[name] for name in _SETTINGS}
    for name, kind, valid in [
        ("estimator", Subsample, isinstance(given["estimator"], Estimator)),
        ("bound", Bound, callable(given["bound"])),
    ]:
        check_passed(name, saved[name] == _OWN, given[name], valid)
        option = given[name] or saved[name]
        found[name] = kind(**option) if isinstance(option, dict) else option
    found["bound"] = checked_bound(found["bound"], "metropolis")
    return Settings(dynamics=None if saved["method"] == "auto" else dynamics, **found)


def _pack_fit(fit: Fit) -> dict[str, Any]:
    chart, centring = fit.chart, fit.chart.centring
    return {
        "anchor": fit.anchor,
        "steps": fit.steps,
        "guided": fit.guided,
        "centring": {name: getattr(centring, name) for name in _CENTRING},
        "inner": {"centre": chart.inner.centre, "scale": chart.inner.scale},
        "frame": {name: getattr(chart, name) for name in _FRAME},
    }


def _fit(saved: dict[str, Any]) -> Fit:
    chart = Chart(Centring(**saved["centring"]), Preconditioner(**saved["inner"]), **saved["frame"])
    return Fit(chart, saved["anchor"], saved["steps"], saved.get("guided", True))


def _signature(plan: Plan, loop: Loop) -> str:
    """A digest of all that gives meaning to a chain's bound, and to its place in its stream."""
    rows = {"exact_rows" if plan.fit is None else "rows": None}
    gradient = plan.sampler.gradient.replace(potential=None, **rows)
    words = np.random.default_rng(0).integers(2**32, size=(2**12, 2), dtype=np.uint32)
    drawn = plan.table and plan.table.look_up(words, np.float32)
    shapes = [leaf.shape for leaf in jax.tree.leaves(loop)]
    about = plan.route, type(plan.sampler.bound).__name__, jax.tree.structure(loop), shapes
    return signature(about, (plan.sampler.replace(gradient=gradient), drawn))


def pack_chains(settings: Settings, plan: Plan, chains: Chains) -> dict[str, Any]:
    """All that the chains need to go on, apart from the target. Positions are whitened."""
    loop, geometry, sampler = chains.fetched(), plan.geometry, plan.sampler
    position, velocity = loop.state
    adjusted, own = None, unpacked(velocity, position.shape[1])[0] if sampler.spikes else velocity
    if isinstance(sampler, Adjusted):
        adjusted = {"step": float(sampler.step), "length": float(sampler.length)}
        adjusted |= {"reason": plan.reason, "blocker": plan.blocker}  # type: ignore[dict-item]
    return {
        "adjusted": adjusted,
        "surrogate": plan.fit and _pack_fit(plan.fit._replace(chart=plan.bulk)),
        "settings": _pack_settings(settings),
        "dynamics": _pack_dynamics(sampler.dynamics, (position[0], own[0])),
        "frame": {"centre": geometry.preconditioner.centre, "scale": geometry.preconditioner.scale},
        "offset": float(geometry.offset),
        "gaussian": bool(geometry.gaussian),
        "slow_decay": bool(geometry.slow_decay),
        "umbrella": geometry.umbrella and geometry.umbrella._asdict(),
        "chances": geometry.chances,
        "refresh_rate": float(sampler.refresh_rate or 0),
        "spacing": float(sampler.spacing),
        "max_steps": int(sampler.budget),
        "key": loop.stream.key,
        "count": loop.stream.count,
        "position": position,
        "velocity": velocity,
        **{name: getattr(loop, field) for name, field in _CLOCKS.items()},
        "of_plan": {"signature": _signature(plan, loop), "state": jax.tree.leaves(loop)},
    }


def restore_chains(
    saved: dict[str, Any], posterior: Posterior, given: dict[str, Any], placement: Placement
) -> tuple[Settings, Plan, Chains, bool]:
    """The settings, the plan, the chains, and whether they go on exactly as they would have."""
    state = saved["position"], saved["velocity"]
    sticky = posterior.layout.masses is not None
    first = unpacked(state[1][0], posterior.layout.size).velocity if sticky else state[1][0]
    dynamics = _dynamics(saved["dynamics"], given["method"], (state[0][0], first))
    settings = dataclasses.replace(_settings(saved["settings"], dynamics, given), sticky=sticky)
    preconditioner = Preconditioner(**saved["frame"])
    found = saved["gaussian"], saved["slow_decay"], saved["offset"]
    umbrella = saved["umbrella"] and Umbrella(**saved["umbrella"])
    geometry = Geometry(preconditioner, preconditioner, *found, umbrella=umbrella)
    geometry = geometry._replace(chances=saved["chances"])
    if (adjusted := saved["adjusted"]) is not None:
        own = dataclasses.replace(settings, dynamics=dynamics)
        rest = geometry, own, adjusted["reason"], adjusted["blocker"]
        if saved["surrogate"] is None:
            plan = adjusted_plan(posterior, *rest)
        else:
            plan = restored_plan(posterior, _fit(saved["surrogate"]), *rest)
        plan = plan.tuned(step=adjusted["step"], length=adjusted["length"])
    else:
        plan = make_plan(posterior, geometry, settings)
        if plan.sampler.dynamics != dynamics:
            # "auto" now chooses otherwise, but the velocities belong to the old dynamics.
            own = dataclasses.replace(settings, dynamics=dynamics)
            settings, plan = own, make_plan(posterior, geometry, own)
        plan = plan.tuned(refresh_rate=saved["refresh_rate"])
    plan = plan.tuned(spacing=saved["spacing"], budget=saved["max_steps"])
    # The event clock has no memory, so a new bound and unused random numbers are exact.
    loop = started(plan, np.random.default_rng(0), state[0])._replace(
        state=state,
        stream=Stream(saved["key"], saved["count"]),
        **{field: saved[name] for name, field in _CLOCKS.items()},
    )
    if same := saved["of_plan"]["signature"] == _signature(plan, loop):
        loop = jax.tree.unflatten(jax.tree.structure(loop), saved["of_plan"]["state"])
    return settings, plan, grouped(plan, loop, placement), same
