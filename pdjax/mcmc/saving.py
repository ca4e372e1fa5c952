"""The state of `sample`'s chains, under names that no release changes.

Only the mathematical state is relied on. The plan is made again from the target, and what a chain
held of the old plan, such as the rest of a bound, is used only if the new plan is the same.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from pdjax.geometry.preconditioner import Preconditioner
from pdjax.mcmc import family
from pdjax.mcmc.chains import Chain, Pace, current_block, start_chain
from pdjax.mcmc.dynamics import Dynamics, move, signed_rates
from pdjax.mcmc.options import Settings
from pdjax.mcmc.plan import Plan, make_plan
from pdjax.mcmc.site import Site
from pdjax.mcmc.warmup import Ready
from pdjax.pdmp.clock import Bound, checked_bound
from pdjax.runs.storage import archive
from pdjax.subsampling.options import Subsample
from pdjax.targets.posterior import Posterior
from pdjax.tracing.hoist import digest

_OWN = "own"
# The names in a file, and the walker's fields that they fill.
_CLOCKS = {
    "until_draw": "until_tick",
    "until_refresh": "until_refresh",
    "since_record": "since_record",
    "steps_since_draw": "steps",
    "status": "status",
}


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
        dynamics = family.NAMED[saved["name"]](**saved["options"])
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
    packed = {field.name: getattr(settings, field.name) for field in dataclasses.fields(settings)}
    packed["method"] = "auto" if packed.pop("dynamics") is None else "given"
    if isinstance(estimator := settings.estimator, Subsample):
        constants = estimator.constants
        if estimator.kind == "hybrid" and constants is not None:
            constants = [np.asarray(part, float) for part in constants]
        elif constants is not None:
            constants = np.asarray(constants, float)
        packed["estimator"] = {"kind": estimator.kind, "batch": estimator.batch}
        packed["estimator"]["constants"] = constants
    if settings.has_own_bound:
        packed["bound"] = settings.bound._asdict() if isinstance(settings.bound, Bound) else _OWN
    return packed


def _settings(saved: dict[str, Any], dynamics: Dynamics, bound: Any) -> Settings:
    known = {field.name for field in dataclasses.fields(Settings)}
    found = {name: value for name, value in saved.items() if name in known}
    if isinstance(saved["estimator"], dict):
        found["estimator"] = Subsample(**saved["estimator"])
    if saved["bound"] == _OWN:
        if not callable(bound):
            raise ValueError("This run has a bound of your own. Pass it to `load` as `bound=`.")
        found["bound"] = checked_bound(bound)
    elif bound is not None:
        raise ValueError("This run's bound is saved with it. Leave `bound` out.")
    elif isinstance(saved["bound"], dict):
        found["bound"] = Bound(**saved["bound"])
    return Settings(dynamics=None if saved["method"] == "auto" else dynamics, **found)


def _signature(plan: Plan, chain: Chain) -> str:
    """A digest of all that gives meaning to a chain's bound, and to its place in its stream."""
    sampler = plan.sampler
    gradient = jax.tree.leaves(sampler.gradient)
    target = {
        id(x) for x in jax.tree.leaves((plan.posterior.potential, sampler.gradient.exact_rows))
    }
    noise = current_block(plan, chain)
    numbers = [x for x in gradient if id(x) not in target]
    numbers += jax.tree.leaves((dataclasses.replace(sampler, gradient=None), noise))  # type: ignore[arg-type]
    words = [
        archive.release(),
        _OWN if callable(sampler.bound) else sampler.bound,
        plan.estimator and plan.estimator.kind,
        jax.tree.structure(chain.walker),
        [np.shape(leaf) for leaf in jax.tree.leaves(chain.walker)],
    ]
    return digest([np.frombuffer(str(words).encode(), np.uint8), *numbers])


def pack_chains(settings: Settings, ready: Ready) -> dict[str, Any]:
    """All that the chains need to go on, apart from the target. Positions are whitened."""
    plan, site, pace, chains = ready.plan, ready.site, ready.pace, ready.chains
    return {
        "settings": _pack_settings(settings),
        "dynamics": _pack_dynamics(plan.sampler.dynamics, chains[0].walker.state),
        "frame": {"centre": site.preconditioner.centre, "scale": site.preconditioner.scale},
        "offset": float(site.offset),
        "gaussian": bool(site.gaussian),
        "refresh_rate": float(plan.sampler.refresh_rate),
        "spacing": float(pace.spacing),
        "max_steps": int(pace.budget),
        "key": np.stack([chain.key for chain in chains]),
        "block": [chain.block for chain in chains],
        "position": np.stack([chain.walker.state[0] for chain in chains]),
        "velocity": np.stack([chain.walker.state[1] for chain in chains]),
        **{
            name: np.stack([getattr(chain.walker, field) for chain in chains])
            for name, field in _CLOCKS.items()
        },
        "of_plan": {
            "signature": _signature(plan, chains[0]),
            "cursor": [chain.cursor for chain in chains],
            "outside": [bool(chain.outside) for chain in chains],
            "walker": jax.tree.leaves(
                jax.tree.map(lambda *parts: np.stack(parts), *(chain.walker for chain in chains))
            ),
        },
    }


def saved_preconditioner(saved: dict[str, Any]) -> Preconditioner:
    """The preconditioner in which the saved positions are whitened."""
    return Preconditioner(saved["frame"]["centre"], saved["frame"]["scale"])


def restore_chains(
    saved: dict[str, Any], posterior: Posterior, method: Any, bound: Any
) -> tuple[Settings, Ready, bool]:
    """The settings, the chains, and whether they go on exactly as they would have."""
    states = list(zip(saved["position"], saved["velocity"], strict=True))
    dynamics = _dynamics(saved["dynamics"], method, states[0])
    settings = _settings(saved["settings"], dynamics, bound)
    site = Site(saved_preconditioner(saved), saved["offset"], saved["gaussian"])
    plan = make_plan(posterior, site, settings)
    if plan.sampler.dynamics != dynamics:
        # "auto" now chooses otherwise, but the velocities belong to the old dynamics.
        settings = dataclasses.replace(settings, dynamics=dynamics)
        plan = make_plan(posterior, site, settings)
    rate = posterior.layout.dtype.type(saved["refresh_rate"])
    plan = dataclasses.replace(plan, sampler=dataclasses.replace(plan.sampler, refresh_rate=rate))
    pace = Pace(saved["spacing"], saved["max_steps"], settings.keep_path)
    blank: Any = start_chain(plan, np.random.default_rng(0), states[0][0], pace).walker
    chains = []
    for number, state in enumerate(states):
        clocks = {field: np.asarray(saved[name][number]) for name, field in _CLOCKS.items()}
        walker = blank._replace(state=state, **clocks)
        chains.append(Chain(saved["key"][number], walker, saved["block"][number]))
    held = saved["of_plan"]
    same = held["signature"] == _signature(plan, chains[0])
    for number, chain in enumerate(chains):
        if same:
            leaves = (np.asarray(leaf[number]) for leaf in held["walker"])
            chains[number] = chain._replace(
                walker=jax.tree.unflatten(jax.tree.structure(blank), leaves),
                cursor=held["cursor"][number],
                outside=held["outside"][number],
            )
        else:
            # The event clock has no memory, so a new bound and unused random numbers are exact.
            chains[number] = chain._replace(block=chain.block + 1)
    return settings, Ready(plan, site, pace, chains), same
