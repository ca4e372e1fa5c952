"""Choose the estimator, and the balls on which its bounds are worth their cost."""

import math
from typing import Any

import numpy as np

from pdjax.bounds import Uncertifiable
from pdjax.geometry.mode import DENSE_LIMIT
from pdjax.geometry.preconditioner import Geometry
from pdjax.mcmc.flows import flow_of
from pdjax.mcmc.options import Settings
from pdjax.subsampling import build
from pdjax.subsampling.envelope import Envelope
from pdjax.subsampling.estimators import Estimator
from pdjax.subsampling.options import Subsample
from pdjax.subsampling.weighted_norm import in_weighted_norm
from pdjax.targets.posterior import Posterior

_TALL = 500  # rows, below which "auto" subsamples only a smooth posterior that is near Gaussian
_FEW = 50  # rows, below which it never does
# Costs, in rows of a gradient: of a subsampled proposal, and of bounding a row for a unit of time.
_PROPOSAL, _SEGMENTS = 20, 12


def _own_estimator(posterior: Posterior, geometry: Geometry, radii: Any, settings: Settings) -> Any:
    chosen, preconditioner = settings.estimator, geometry.preconditioner
    assert not isinstance(chosen, str)
    if posterior.rows is None:
        raise ValueError(
            f"estimator={chosen.kind!r} draws rows, and a plain log-density has none. Pass a "
            "pdjax.Model, or use estimator='full'."
        )
    if isinstance(chosen, Estimator):
        needed = None if settings.has_own_bound else radii
        return build.from_estimator(posterior, geometry, needed, chosen)
    if chosen.order == 2 and posterior.layout.size > DENSE_LIMIT:
        raise ValueError(f"estimator='cv2' is for up to {DENSE_LIMIT} parameters. Use 'cv'.")
    if chosen.constants is None and not settings.has_own_bound:
        return build.certified(posterior, preconditioner, radii, chosen)
    if chosen.constants is None and chosen.kind in ("weighted", "hybrid"):
        raise ValueError(
            f"With your own bound, estimator={chosen.kind!r} needs your weights too: pass "
            f"pdjax.Subsample({chosen.kind!r}, constants=...)."
        )
    return build.from_constants(posterior, preconditioner, radii, chosen)


def choose_estimator(
    posterior: Posterior, geometry: Geometry, radii: np.ndarray, settings: Settings
) -> tuple[build.Built, Subsample | Estimator | None, float]:
    """The user's estimator, or the cheapest by its bounds. None stands for the full gradient.

    Also its cost for a unit of time, in rows of a gradient.
    """
    preconditioner, row_count = geometry.preconditioner, posterior.row_count
    if not isinstance(settings.estimator, str):
        return _own_estimator(posterior, geometry, radii, settings), settings.estimator, 0
    dynamics = settings.dynamics
    may_subsample = (
        settings.estimator == "auto"
        and settings.bound in ("auto", "certified")
        and row_count > (_FEW if geometry.gaussian else _TALL)
        and posterior.layout.size <= DENSE_LIMIT
        and (dynamics is None or flow_of(dynamics).sweeps)
    )
    # Few rows leave the posterior skewed, and there ellipses mix more slowly than lines.
    best, least = None, _SEGMENTS * row_count * (1.0 if row_count > _TALL else 0.5)
    for kind in [] if not may_subsample else ["cv2", "cv"] if row_count > _TALL else ["cv2"]:
        try:
            built = build.certified(posterior, preconditioner, radii, Subsample(kind))
        except build.NoFiniteBound:
            continue
        except Uncertifiable:
            break
        assert built.noise is not None
        if row_count <= _TALL and np.any(built.switches):
            break  # Only the full gradient can check for jumps along the path.
        edges, count = built.noise.edges(), built.gradient.exact_count
        # A chain leaves the second ball now and then, which is expensive if there is no third.
        stranded = not _worthwhile(edges, row_count, geometry)[2]
        cost = edges[0] * (_PROPOSAL + count / 2) + _SEGMENTS * (count + stranded * row_count / 4)
        if cost < least:
            best, least = (built, Subsample(kind)), cost
            if count == 0 and not stranded:
                break
    chosen, estimator = best or (build.exact(posterior, preconditioner), None)
    return chosen, estimator, least


def _leading(usable: np.ndarray) -> int:
    return int(np.argmin(np.append(usable, False)))


def _worthwhile(edges: np.ndarray, row_count: int, geometry: Geometry) -> np.ndarray:
    """Which balls are cheaper than all the rows, with the program that reads them."""
    limit = max(row_count, 100 * edges[0], 1000)
    # A Gaussian spends so little time beyond the second ball that the third may be expensive.
    return edges < limit * np.where(geometry.gaussian & (np.arange(len(edges)) == 2), 30, 1)


def affordable(
    noise: Envelope, switches: Any, row_count: int, geometry: Geometry
) -> tuple[Envelope, bool]:
    """The balls that are worth their cost, and whether continuity is unproved on them."""
    edges = noise.edges()
    usable = _worthwhile(edges, row_count, geometry) & (switches <= switches[2])
    # The user's constants hold everywhere, and the likelihood may have no certificate.
    count = _leading(np.isfinite(edges) if noise.radii[-1] >= build.EVERYWHERE else usable)
    return noise.first(max(count, 1)), bool(switches[:count].any())


def ball_envelope(
    posterior: Posterior, built: build.Built, radii: np.ndarray, carried: bool
) -> tuple[Envelope, Any] | None:
    """An envelope for the exact part, and its line, if that is cheaper than segment bounds."""
    noise = built.noise or Envelope(radii, np.zeros((len(radii), 3)))
    smooth, line = build.exact_part_envelope(posterior, built.gradient, noise.radii, carried)
    root, edges = math.sqrt(posterior.layout.size), smooth.edges()
    allowed = np.maximum(10 + 40 / root, 3 * noise.edges())
    if built.noise is None and posterior.row_count > _TALL:
        allowed = allowed / 4
    # Balls beyond the bulk are seldom entered, so they may be more expensive.
    beyond = np.maximum(noise.radii / radii[0], 1)
    count = _leading(edges < allowed * beyond**6)
    enough = noise.radii[-1] if noise.radii[-1] >= build.EVERYWHERE else radii[2]
    if count == 0 or noise.radii[count - 1] < min(enough, noise.radii[-1]):
        return None
    return smooth.first(count), line


def joined(
    posterior: Posterior, built: build.Built, smooth: Envelope, refine: bool
) -> tuple[build.Built, Envelope, np.ndarray | None]:
    """The estimator on the exact part's balls, and the bound's `envelope` and `norm_weights`."""
    if built.noise is None:
        return built, smooth, None
    noise = built.noise.first(int(np.searchsorted(built.noise.radii, smooth.radii[-1])) + 1)
    built = built._replace(noise=noise)
    if refine and (better := in_weighted_norm(posterior, built)):
        return better[0], smooth, better[1]
    return built, Envelope(smooth.radii, smooth.coefficients + noise.coefficients), None
