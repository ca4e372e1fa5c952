"""What can be proved of a target for SCALE: its smoothness, and the lightness of its tails."""

import math
from typing import NamedTuple

import numpy as np

from pdjax.bounds import Uncertifiable
from pdjax.core.errors import warn
from pdjax.geometry.expansion import Expansion
from pdjax.geometry.preconditioner import Geometry
from pdjax.qsmc.options import Options
from pdjax.qsmc.smoothness import Roughness, find_roughness, may_be_narrow
from pdjax.subsampling.build import split_rows
from pdjax.subsampling.envelope import Envelope
from pdjax.subsampling.options import Subsample
from pdjax.subsampling.row_bounds import Sizes, bound_chunk, bound_prior
from pdjax.subsampling.row_pass import RowBounds, foresee_bounds
from pdjax.targets.posterior import Posterior
from pdjax.targets.rows import Chunk

_LADDER = np.array([0.7, 1, 1.5, 2.5, 20])  # in units of √d + 5
_BULK = 1  # the rung that holds the mass of a Gaussian
# With d added, what the certificate for OU asks of -log(π²/N(0, I)). Exactness rests on it.
_RISE = 30.0


class Proof(NamedTuple):
    """Certified bounds on a ladder of balls.

    Attributes:
        parts: the bounds of the "prior" and of all the "rows". One that has no rule is None.
        drawn, heavy: the bounds of the rows to be drawn, and the rows that are kept exact.
    """

    radii: np.ndarray
    parts: dict[str, Sizes | None]
    drawn: RowBounds | None
    heavy: Chunk | None
    switches: np.ndarray
    obstacle: str

    @property
    def total(self) -> Sizes | None:
        """The bounds of the whole potential."""
        return None if self.obstacle else Sizes(*np.sum([*self.parts.values()], axis=0))  # type: ignore[arg-type]


def foresee(posterior: Posterior) -> None:
    """Have the programs of `prove` compiled."""
    if posterior.rows is not None:
        foresee_bounds(posterior, _LADDER, thorough=False)


def prove(
    posterior: Posterior,
    geometry: Geometry,
    options: Subsample,
    weighted: bool,
    radius: float | None = None,
) -> Proof:
    """The bounds on the usual ladder, or with every rung at `radius`, which compiles nothing."""
    preconditioner, width = geometry.preconditioner, math.sqrt(geometry.variances()[1])
    radii = geometry.offset + _LADDER * (math.sqrt(posterior.layout.size) + 5) * width
    radii = radii if radius is None else np.full(len(radii), radius)
    parts: dict[str, Sizes | None] = {"prior": None}
    drawn, heavy, switches, obstacle = None, None, np.zeros(len(radii), bool), ""
    try:
        parts["prior"], switches = bound_prior(posterior, preconditioner, radii)
    except Uncertifiable as error:
        obstacle = f"`{error.operation}` has no rule"
    if posterior.rows is not None:
        try:
            how = {"weighted": weighted, "thorough": False, "expand": radius is None}
            drawn = split_rows(posterior, preconditioner, radii, options, **how)
            parts["rows"], switches = drawn.total, switches | drawn.switches
            if (heavy := drawn.heavy) is not None:
                sizes, own = bound_chunk(posterior, preconditioner, radii, heavy)
                parts["rows"], switches = Sizes(*np.add(drawn.total, sizes)), switches | own
        except Uncertifiable as error:
            parts["rows"], obstacle = None, f"`{error.operation}` has no rule"
    # With no table every row is drawn, the heavy ones too.
    return Proof(radii, parts, drawn, heavy if drawn and drawn.table else None, switches, obstacle)


def misfit(proof: Proof, geometry: Geometry, whole: Expansion) -> Envelope | None:
    """A proved bound on ‖∇U(z) − z‖ in the coordinates of the bulk, if the proof gives one."""
    if proof.total is None or not geometry.on_bulk or not np.isfinite(whole[1]).all():
        return None
    left = np.linalg.norm(whole[0]), np.linalg.norm(whole[1] - np.eye(len(whole[0])), 2)
    third = np.where(proof.switches, np.inf, proof.total.third)
    return Envelope(proof.radii, np.column_stack(np.broadcast_arrays(*left, third / 2)))


def _checked_rung(geometry: Geometry) -> int:
    return _BULK + 1 if geometry.gaussian else -1


def smooth_radii(geometry: Geometry, proof: Proof) -> tuple[float, float]:
    """How far smoothness is proved, and how far `smoothness` has proved it or searched."""
    proved = 0.0
    if proof.total is not None:
        proved = float(proof.radii[(proof.total.kink == 0) & ~proof.switches].max(initial=0))
    return proved, max(proved, float(proof.radii[_checked_rung(geometry)]))


def smooth_within(posterior: Posterior, geometry: Geometry, radius: float) -> bool:
    """Whether the density is proved smooth on a ball that lies between the rungs of set-up."""
    proof = prove(posterior, geometry, Subsample("cv2"), False, radius)
    return proof.total is not None and proof.total.kink[0] == 0 and not proof.switches[0]


def _curvatures(geometry: Geometry, proof: Proof, rung: int) -> dict[str, float]:
    """The parts that may not be smooth and gentle on a ball, as `find_roughness` takes them."""
    found, width = {}, math.sqrt(geometry.variances()[1])
    for name, sizes in proof.parts.items():
        if sizes is None or sizes.kink[rung] > 0 or proof.switches[rung]:
            found[name] = np.inf
        elif may_be_narrow(bend := sizes.bend[rung] * width**2, sizes.third[rung] * width**3):
            found[name] = min(bend, 1e300)
    return found


def search_bulk(
    posterior: Posterior, geometry: Geometry, options: Options, proof: Proof
) -> Roughness | None:
    """`find_roughness`, for the parts that the proof leaves in doubt."""
    widest = 3.0 if geometry.gaussian else 30.0
    parts = _curvatures(geometry, proof, _checked_rung(geometry))
    return find_roughness(posterior, geometry, options, widest, parts)


def smoothness(geometry: Geometry, proof: Proof) -> tuple[bool, str]:
    """Whether the bulk is proved smooth, and a note."""
    kink = np.inf if proof.total is None else proof.total.kink[_BULK]
    if kink == 0 and not proof.switches[_BULK]:
        radius = smooth_radii(geometry, proof)[0]
        return True, f"The density is proved smooth within {radius:.3g} of the centre."
    if proof.switches[_BULK] or kink < np.inf:
        warn(
            "The density has a `where`, `abs`, `max` or the like that may switch where there is "
            "mass. A search found no kink or jump there, but one that it missed would bias "
            "`scale`. Write the density with smooth functions to have it certified."
        )
    reason = proof.obstacle or "the bounds do not exclude a kink"
    return False, f"A search found no kink or jump, but none is ruled out: {reason}."


def rises_enough(proof: Proof, gradient: np.ndarray, hessian: np.ndarray) -> bool:
    """Whether 2U - ‖z‖²/2 provably rises by 30 + d from the centre to the edge of some ball."""
    if proof.total is None or not np.isfinite(hessian).all():
        return False
    radius = proof.radii[:, None] * np.linspace(0.02, 1, 50)
    third = np.where(proof.switches, np.inf, proof.total.third)[:, None]
    rise = (np.linalg.eigvalsh(hessian)[0] - 0.5) * radius**2 - third * radius**3 / 3
    return bool(np.any(rise - 2 * np.linalg.norm(gradient) * radius >= _RISE + len(gradient)))
