"""What the kernel is given, and what it answers. All of it is plain data, in the plant's units.

The claim: under the feedback u, however the loop samples, delays and disturbs it, every motion from
the set point's connected part of {V < level} stays there, keeps the limits, and has
dV/dt <= -rate V wherever V > target. Both V and u are linear on each simplex. With a delay,
that is the claim for a loop that is already running. ``start.py`` extends it to the start.

A safety filter claims the same for every feedback that keeps within an *interval* about u. Its
target is just below its level, so all that it claims is that no motion leaves the region.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum

from pwactl._arrays import Floats, Indices, Mask
from pwactl.plant.dynamics.protocol import Dynamics

HalfSpaces = tuple[Floats, Floats]
"""The closed set ``normals @ x <= offsets``. With no rows it is the whole space."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A plant with n states and m inputs.

    Attributes:
        dynamics: The velocities of each mode.
        regions: Where each mode holds.
        walls: The domain, if it is a polytope.
        rings: The domain, if it is a polygon: the corners (k, 2) of its outline and of each hole.
        extent: (n,), the widths of the domain's bounding box.
        inputs: The limits on the input that name no state and hold in every mode.
        joint_limits: The others, as r half-spaces in (x, u).
        in_force: (modes, r), those that hold in each mode.
        set_point: (n,). For a safety filter, the point where its V is 0.
        set_input: (m,). For a safety filter, its u there.
        age: The greatest age of the measurement behind the input that is applied.
        noise: (n,), bounds on the error of that measurement.
        delay: The longest wait for the first input.
        start_input: (m,), the input meanwhile.
    """

    dynamics: Dynamics
    regions: tuple[HalfSpaces, ...]
    walls: HalfSpaces
    rings: tuple[Floats, ...]
    extent: Floats
    inputs: HalfSpaces
    joint_limits: HalfSpaces
    in_force: Mask
    set_point: Floats
    set_input: Floats
    age: float
    noise: Floats
    delay: float
    start_input: Floats


@dataclass(frozen=True, eq=False)
class Claim:
    """A design on a mesh with N vertices and S simplices. Every number is finite.

    Attributes:
        x, u, v: The state (N, n), the input (N, m) and V (N,) at each vertex.
        simplices: (S, n + 1), the vertices of each.
        modes: (S,), the mode in whose region each is said to lie.
        level: The value of V on the region's boundary.
        rate: The decay rate.
        target: The value of V on the target set's boundary, or 0.
        band: (N, 2, m), how far below and above u, or the interval, the applied input may be.
        noise_share: The part of the band that is set aside for noise.
        outer_level: A value of V that no measured state reaches.
        start: (N, 2), the functions Z and S of condition 8. None if the start is not claimed.
        interval: (N, 2, m), the least and the greatest input that a safety filter passes. None for
            a controller, which gives u itself.
        start_margin: (N,), the function d of condition 9. None if it is not claimed.
    """

    x: Floats
    u: Floats
    v: Floats
    simplices: Indices
    modes: Indices
    level: float
    rate: float
    target: float
    band: Floats
    noise_share: float
    outer_level: float
    start: Floats | None
    interval: Floats | None = None
    start_margin: Floats | None = None


class Kind(Enum):
    """Each way to fail: the number of its condition in docs/theory/proof.md, and what is wrong."""

    NO_CENTRE = 1, "the set point is no vertex of the mesh"
    V_AT_CENTRE = 1, "V is not 0 at the set point"
    U_AT_CENTRE = 1, "u at the set point is not its input"
    V_NOT_POSITIVE = 1, "V is not positive"
    FLAT = 2, "the simplex is flat"
    OPEN_FACET = 2, "the region reaches the mesh's boundary or a hanging vertex"
    CROWDED_FACET = 2, "more than two simplices share this facet"
    FOLD = 2, "the mesh folds over itself at this facet"
    OVERLAP = 2, "the simplex overlaps simplex {}"
    OFF_DOMAIN = 3, "the simplex leaves the domain"
    OFF_MODE = 3, "the simplex leaves its mode's region"
    IN_OTHER_MODE = 3, "the simplex reaches into the region of mode {}"
    MISSED_MODE = 3, "mode {} holds the set point, but no simplex there is in its region"
    INPUT_LIMIT = 3, "u breaks a limit"
    BAD_INTERVAL = 3, "u is not between the filter's lower and upper ends"
    JOINT_LIMIT = 3, "u, or an input in its band, breaks a limit of this state or mode"
    LIMIT_LAYER = 3, "a vertex misses a switching surface, and u may break a limit there"
    NO_RATE = 4, "the decay rate is not positive"
    BAD_TARGET = 4, "the target's level is negative, or not below the region's"
    NOT_SMOOTH = 4, "the plant is not provably twice differentiable on the simplex"
    TOO_SLOW = 4, "V does not fall at the stated rate"
    RESIDUAL = 4, "the set point is no equilibrium"
    SLIDING = 5, "V may not fall at the stated rate while the state slides along this face"
    LAYER = (
        5,
        "a vertex misses a switching surface, and V may not fall fast enough if it is crossed",
    )
    WIDE_LAYER = (
        5,
        "a vertex misses a switching surface by too much for so small or steep a simplex",
    )
    BAD_BAND = 6, "the band's width is negative, or the noise's share of it is not from 0 to 1"
    STALE = 6, "a held input may leave its band before the next one comes"
    STALE_SLIDING = 6, "a held input may leave its band while the state slides along this face"
    STALE_LAYER = (
        6,
        "a vertex misses a switching surface, and a held input may leave its band there",
    )
    NOISY = 7, "the measurement error may take the input out of its band"
    NO_COLLAR = 7, "the measurement error may take the measured state past the outer level"
    BAD_START = 8, "the start's functions are not in the order V <= Z <= S"
    START_LIMIT = 8, "the start input breaks a limit"
    START_DRIFT = 8, "the state may drift farther than claimed before the first input arrives"
    START_LAYER = 8, "a vertex misses a switching surface, and the start is not proven there"
    START_STALE = 8, "an input that is computed before the first one arrives may leave its band"
    START_MARGIN = 9, "an error in the first state may hide that it is outside the start region"


@dataclass(frozen=True, eq=False)
class Faults:
    """The k places, perhaps none, that fail in one way.

    Attributes:
        kind: How they fail.
        vertices: (k, c), those of each vertex, face or simplex at fault.
        simplices: (k,), the simplex at fault or one that has the face. None for vertices.
        details: (k,), the other simplex or the mode that ``kind`` speaks of. For ``TOO_SLOW`` it is
            the place on the simplex, as ``decrease.Places`` counts them.
    """

    kind: Kind
    vertices: Indices
    simplices: Indices | None = None
    details: Indices | None = None

    def __getitem__(self, rows: Mask) -> Faults:
        simplices, details = (
            None if one is None else one[rows] for one in (self.simplices, self.details)
        )
        return Faults(self.kind, self.vertices[rows], simplices, details)
