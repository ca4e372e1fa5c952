"""The options of `scale`, checked before anything is compiled."""

import dataclasses
import numbers
from typing import Any

from pdjax.core import checks
from pdjax.smc.resampling import SCHEMES
from pdjax.subsampling.estimators import Estimator
from pdjax.subsampling.options import NAMES, Subsample

_FIXED_DEGREES = (
    "`degrees_of_freedom` must be a pair (ν₀, c) with c > 0, which gives ν₀ + c/s after a time s. "
    "With a fixed ν the weight's increments grow like 1/s, and E|W| is infinite at every event "
    "rate. Leave it out for (20, 20)."
)


@dataclasses.dataclass(frozen=True)
class Options:
    """What defines a kernel, apart from its target and centre. `pdjax.scale` describes each."""

    operator: str
    proposal: str
    estimator: str
    weights: str
    batch: int
    uniform_rows: bool
    whiten: bool
    rate: Any
    degrees_of_freedom: tuple[float, float]
    resampling: str
    threshold: float
    own: Estimator | None = None  # the user's, if `estimator` was asked to be "user"

    def plain(self) -> dict[str, Any]:
        """The options in types that JSON holds. A function for `rate` becomes "function"."""
        rate = "function" if callable(self.rate) else self.rate
        found = {name: value for name, value in vars(self).items() if name != "own"}
        return found | {"rate": rate, "degrees_of_freedom": list(self.degrees_of_freedom)}


def _flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise TypeError(f"`{name}` must be True or False; got {value!r}.")
    return bool(value)


def _degrees(degrees: Any, proposal: str) -> tuple[float, float]:
    if degrees is None:
        return 20.0, 20.0
    if proposal != "student":
        raise ValueError('`degrees_of_freedom` applies only to proposal="student".')
    if isinstance(degrees, numbers.Real) or len(degrees) != 2 or degrees[1] == 0:
        raise ValueError(_FIXED_DEGREES)
    base, growth = (checks.positive_number("degrees_of_freedom", part) for part in degrees)
    return base, growth


def read_options(
    *,
    operator: Any,
    proposal: Any,
    estimator: Any,
    weights: Any,
    uniform_rows: Any,
    whiten: Any,
    rate: Any,
    degrees_of_freedom: Any,
    resampling: Any,
    threshold: Any,
) -> Options:
    """The options in plain types. A combination that has no meaning is refused."""
    checks.choice("operator", operator, ["auto", "killed", "langevin"])
    checks.choice("proposal", proposal, ["auto", "brownian", "ou", "student", "guided"])
    checks.choice("weights", weights, ["auto", "signed", "positive"])
    batch, own = 1, None
    if isinstance(estimator, Subsample):
        if estimator.constants is not None:
            raise ValueError("`scale` derives its own bounds. Leave the `constants` out.")
        estimator, batch = estimator.kind, estimator.batch
    if isinstance(estimator, Estimator):
        if weights == "positive":
            raise ValueError(
                'weights="positive" needs certified bounds on the estimator, and an `Estimator` of '
                "your own has none. Use signed weights."
            )
        estimator, batch, own = "user", estimator.batch, estimator
    else:
        checks.choice("estimator", estimator, ["auto", *NAMES])
    if (operator, proposal) in [("langevin", "student"), ("killed", "guided")]:
        other = "killed" if operator == "langevin" else "langevin"
        raise ValueError(f"proposal={proposal!r} works only with operator={other!r}.")
    if weights == "positive" and (operator == "langevin" or proposal in ("student", "guided")):
        raise ValueError(
            'weights="positive" needs the killed operator with a Brownian or OU proposal: in the '
            "other variants no layer bounds the weight's increments. Use signed weights."
        )
    threshold = checks.positive_number("threshold", threshold, allow_zero=True)
    if threshold > 1:
        raise ValueError(f"`threshold` is a share of the particles, at most 1; got {threshold}.")
    return Options(
        operator,
        proposal,
        estimator,
        weights,
        batch,
        _flag("uniform_rows", uniform_rows) or estimator in ("uniform", "user"),
        _flag("whiten", whiten),
        rate if rate is None or callable(rate) else checks.positive_number("rate", rate),
        _degrees(degrees_of_freedom, proposal),
        checks.choice("resampling", resampling, SCHEMES),
        threshold,
        own,
    )
