"""The options of `sample`, checked."""

import dataclasses
import functools
from typing import Any

import numpy as np

from pdjax.core import checks
from pdjax.mcmc import family
from pdjax.mcmc.dynamics import Dynamics
from pdjax.mcmc.rate_bounds.base import RateBound
from pdjax.pdmp.clock import checked_bound
from pdjax.subsampling import options
from pdjax.subsampling.estimators import Estimator
from pdjax.subsampling.options import Subsample


@dataclasses.dataclass(frozen=True)
class Settings:
    """How to sample. `dynamics` is None for "auto"; times are in the user's unit."""

    dynamics: Dynamics | None
    estimator: str | Subsample | Estimator
    bound: Any
    whiten: str | bool
    centre: np.ndarray | None = None
    refresh_rate: float | None = None
    spacing: float | None = None
    warmup: int | None = None
    max_steps: int | None = None
    keep_path: bool = False

    @property
    def has_own_bound(self) -> bool:
        """Whether the user gave the bound."""
        return not isinstance(self.bound, str)


def check_settings(method: Any, estimator: Any, bound: Any, whiten: Any, **rest: Any) -> Settings:
    """`Settings` from the user's arguments, or an error that names the bad one."""
    if not isinstance(method, Dynamics):
        checks.choice("method", method, ["auto", *family.NAMED])
    if not isinstance(estimator, Subsample | Estimator):
        checks.choice("estimator", estimator, ["auto", *options.NAMES])
        estimator = estimator if estimator in ("auto", "full") else Subsample(estimator)
    bound = checked_bound(bound)
    if not isinstance(whiten, bool):
        checks.choice("whiten", whiten, ["auto", "dense", "diagonal"])
    if whiten == "auto" and not isinstance(bound, str | RateBound):
        whiten = False  # A bound is derived for known speeds, which whitening would change.
    numbers: list[tuple[str, Any]] = [
        ("refresh_rate", functools.partial(checks.positive_number, allow_zero=True)),
        ("spacing", checks.positive_number),
        ("warmup", functools.partial(checks.count, minimum=0)),
        ("max_steps", checks.count),
    ]
    for name, check in numbers:
        if rest.get(name) is not None:
            rest[name] = check(name, rest[name])
    if not isinstance(rest.get("keep_path", False), bool):
        raise TypeError(f"`keep_path` must be True or False; got {rest['keep_path']!r}.")
    dynamics = None if isinstance(method, str) and method == "auto" else family.resolve(method)
    return Settings(dynamics, estimator, bound, "auto" if whiten is True else whiten, **rest)
