"""When a tall model is sampled through its surrogate, and the plan for that."""

import dataclasses
from typing import Any

import jax
import numpy as np

from pdjax.geometry.mode import check_resolution, starting_point
from pdjax.geometry.precision import check_precision
from pdjax.geometry.preconditioner import Geometry
from pdjax.mcmc.options import Settings
from pdjax.mcmc.plan import Plan, adjusted_plan
from pdjax.surrogate.expansion import expansion
from pdjax.surrogate.fit import Fit, fit
from pdjax.surrogate.likelihood import Likelihood, likelihood
from pdjax.surrogate.split import MOST_PREDICTORS, Split, is_plain, split
from pdjax.targets.posterior import Posterior

TALL = 2000  # rows, from which a surrogate repays its set-up
_WIDE = 16  # parameters, beyond which one ball for all the rows is too loose
# Nearly every move is kept as a draw. Going a little past the quarter turn cancels the
# correlation that rejections leave: means gain up to about half, and sds lose about 15%.
_OVERSHOOT = 1.18


def parts_of(posterior: Posterior, settings: Settings) -> Split | None:
    """The model's split, if the options leave a surrogate open and it could pay."""
    plain = settings.thrifty and settings.whiten == "auto" and settings.centre is None
    plain &= not posterior.layout.has_boundaries  # a chart would bend them
    tall = plain and settings.estimator == "auto" and posterior.row_count >= TALL
    return split(posterior) if tall or settings.estimator == "surrogate" else None


def may_come_first(posterior: Posterior, settings: Settings) -> bool:
    """Whether a split is worth making before any bound on a ball."""
    wide = posterior.layout.size > _WIDE
    return settings.estimator == "surrogate" or wide or not is_plain(posterior)


def first_choice(posterior: Posterior, parts: Split) -> str | None:
    """Why a surrogate is tried before any bound on a ball, if it is."""
    if parts.grouped:
        return "the rows look up group effects"
    if parts.kinked:
        return "the rows have kinks"
    return f"there are over {_WIDE} parameters" if posterior.layout.size > _WIDE else None


def _plan(
    posterior: Posterior,
    rows: Likelihood,
    found: Fit,
    bulk: Geometry,
    settings: Settings,
    reason: str | None = None,
    blocker: str | None = None,
) -> Plan:
    made = expansion(posterior, rows, found, settings.estimator == "surrogate")
    made = jax.device_put(made if found.guided else made.unguided())
    plan = adjusted_plan(posterior, bulk, settings, reason, blocker, made)
    # A chart leaves little for the leapfrog to get wrong, however many parameters there are.
    first: Any = plan.sampler
    plan = plan.tuned(
        step=max(first.step, 0.45 * plan.time_scale), length=first.length * _OVERSHOOT
    )
    return with_chart(dataclasses.replace(plan, fit=found), found.chart)


def with_chart(plan: Plan, chart: Any) -> Plan:
    """The same surrogate and correction in other coordinates."""
    gradient = plan.sampler.gradient.replace(preconditioner=chart.rounded(chart.centre.dtype))
    return dataclasses.replace(plan, sampler=plan.sampler.replace(gradient=gradient), memo={})


def unguided(plan: Plan) -> Plan:
    """The same chart and correction, with true gradients."""
    assert plan.fit is not None
    sampler = plan.sampler.replace(gradient=plan.sampler.gradient.unguided())  # type: ignore[attr-defined]
    return dataclasses.replace(plan, sampler=sampler, fit=plan.fit._replace(guided=False), memo={})


def surrogate_plan(
    posterior: Posterior, parts: Split | None, settings: Settings, *why: Any
) -> Plan | None:
    """The plan that moves on a surrogate, or None if there is none and none was asked for."""
    found = rows = None
    fault = f"its rows do not read the parameters through {MOST_PREDICTORS} linear forms or fewer"
    if parts is not None:
        start = starting_point(posterior).position
        rows, fault = likelihood(posterior, parts), "memory cannot hold its rows' design"
    if rows is not None:
        found, fault = fit(posterior, rows, start), "no bulk of its posterior was found"
    if rows is not None and found is not None:
        fault = "its rows' linear forms do not give the model's own values"
        if all(rows.agrees(posterior, found.anchor + step) for step in found.steps[:2]):
            check_resolution(posterior, bulk := found.chart.linear().rounded(found.anchor.dtype))
            check_precision(posterior, bulk)
            return _plan(posterior, rows, found, Geometry(bulk, bulk, True), settings, *why)
    if settings.estimator == "surrogate":
        raise ValueError(f"This target has no surrogate: {fault}. Leave `estimator` out.")
    return None


def restored_plan(posterior: Posterior, found: Fit, *rest: Any) -> Plan:
    """The plan of a saved run, about the point at which it was first expanded."""
    parts = split(posterior)
    rows = None if parts is None else likelihood(posterior, parts)
    if rows is None or not rows.agrees(posterior, np.asarray(found.anchor) + found.steps[0]):
        raise ValueError(
            "This run moved on a surrogate, which cannot be made again here. Pass the target as "
            "it was written, on a machine with as much memory, or leave `target` out to read it."
        )
    return _plan(posterior, rows, found, *rest)
