"""A verdict does not depend on the units, the axes, the origin, or the domain's size."""

from dataclasses import dataclass, field

import numpy as np
import pytest
from proof_designs import DIAMOND, box, fan, gauge, grid, ring

from pwactl import (
    Candidate,
    ClosedLoopCertificate,
    InputError,
    Mode,
    NonlinearSystem,
    Polygon,
    Polytope,
    PWASystem,
    Triangulation,
    VerificationError,
    certify,
)

EYE, FAR = np.eye(2), 2.0  # A side at FAR moves when the domain grows. Any other is a real limit.
SPIRAL = np.array([[-1, 0.3], [-0.3, -1]])


@dataclass
class Case:
    """A design about the origin, in units of order one. A mode is (A, e, normals, offsets)."""

    modes: list
    design: Candidate
    lower: tuple = (-FAR, -FAR)
    upper: tuple = (FAR, FAR)
    walls: list = field(default_factory=list)
    hole: list | None = None
    cubic: float | None = None


def mode(a, e=(0, 0), normals=(), offsets=()):
    return np.array(a, float), np.array(e, float), np.reshape(normals, (-1, 2)), np.array(offsets)


def sectors(matrices, rim):
    """One mode between each ray through a point of ``rim`` and the next."""
    left = np.asarray(rim) @ [[0, 1], [-1, 0]]
    following = np.roll(left, -1, axis=0)
    return [
        mode(a, normals=[-one, other], offsets=[0, 0])
        for a, one, other in zip(matrices, left, following, strict=True)
    ]


def slabs(*parts, cuts):
    """Modes (A, e) between values of x1."""
    ends = zip([None, *cuts], [*cuts, None], strict=True)
    sides = [[(s, s * c) for s, c in ((-1, low), (1, high)) if c is not None] for low, high in ends]
    return [
        mode(a, e, [[s, 0] for s, _ in rows], [c for _, c in rows])
        for (a, e), rows in zip(parts, sides, strict=True)
    ]


def square(cells):
    mesh = grid(2, cells)
    return Candidate(mesh, np.abs(mesh.vertices).sum(axis=1), decay_rate=0.3, level=0.9)


def with_small_fan(size):
    """The diamond's V, on a mesh with an inner ring of this size."""
    rim, k = DIAMOND.vertices[1:], np.arange(4)
    inner, after = 1 + k, 1 + (k + 1) % 4
    cells = [[0 * k, inner, after], [inner, inner + 4, after + 4], [inner, after, after + 4]]
    mesh = Triangulation(np.vstack([[0, 0], size * rim, rim]), np.hstack(cells).T)
    return Candidate(mesh, np.abs(mesh.vertices).sum(axis=1), decay_rate=0.3, level=1)


CLAIM = {"decay_rate": 0.3, "level": 1}
PLAIN, STAR = gauge(DIAMOND, **CLAIM), ring(5) @ SPIRAL
AT_REST, TRAP = (0, 0), [[[1, 0], [-2 * s, -1]] for s in (1, -1, 1, -1)]
TRUE = {
    "linear": Case([mode(SPIRAL)], PLAIN),
    "on a wall": Case([mode(SPIRAL)], PLAIN, lower=(-1, -FAR)),
    "on a slanted wall": Case([mode(SPIRAL)], PLAIN, walls=[([0.7, 0.7], 0.7)]),
    "beside a hole": Case([mode(SPIRAL)], PLAIN, hole=[[0.3, 0.7], [0.7, 0.3], [1, 1]]),
    "sectors": Case(sectors([-k * EYE for k in range(1, 6)], STAR), gauge(fan(STAR), **CLAIM)),
    "a jump": Case(slabs((-EYE, AT_REST), (-EYE, (-0.3, 0)), cuts=[0.5]), square(4)),
    "a slab": Case(
        slabs((-EYE, AT_REST), (-2 * EYE, (0.1, 0)), (-EYE, AT_REST), cuts=[0.25, 0.5]), square(8)
    ),
    "a small fan": Case([mode(SPIRAL)], with_small_fan(1e-2)),
    "nonlinear": Case([], PLAIN, cubic=0.02),
}
FALSE = {
    "a drift": Case([mode(SPIRAL, (0.02, 0))], PLAIN),
    "past a wall": Case([mode(SPIRAL)], PLAIN, lower=(-0.98, -FAR)),
    "past a slanted wall": Case([mode(SPIRAL)], PLAIN, walls=[([0.7, 0.7], 0.68)]),
    "over a hole": Case([mode(SPIRAL)], PLAIN, hole=[[0.2, 0.2], [0.25, 0.2], [0.2, 0.25]]),
    "into a mode": Case(slabs((-EYE, AT_REST), (EYE, AT_REST), cuts=[0.98]), PLAIN),
    "over a slab": Case(
        slabs((-EYE, AT_REST), (EYE, AT_REST), (-EYE, AT_REST), cuts=[0.5, 0.51]), square(4)
    ),
    "over a wedge": Case(
        sectors([EYE, *[-EYE] * 4], [[1, 0], [1, 0.02], [0, 1], [-1, 0], [0, -1]]), PLAIN
    ),
    "where modes overlap": Case(
        [mode(-EYE, AT_REST, [1, 0], [1]), mode(EYE, AT_REST, [-1, 0], [-0.9])], PLAIN
    ),
    "sliding away": Case(sectors(TRAP, DIAMOND.vertices[1:]), PLAIN),
    "too fast": Case([mode(SPIRAL)], PLAIN.replace(decay_rate=0.72)),
    "nonlinear": Case([], PLAIN, cubic=1.2),
}


def restated(case, random):
    """The certificate of the same claim for ``centre + scale * x``, in another unit of time.

    Also says how many of the region's reaches the origin is away.
    """
    scale, speed, height = 10 ** random.uniform(-9, 9, 2), *10 ** random.uniform(-9, 9, 2)
    distance = 10 ** random.uniform(-6, 12) * (random.random() < 0.8)
    centre = scale * distance * random.uniform(-1, 1, 2)
    lower, upper = (
        centre + scale * side * np.where(abs(side) == FAR, 10 ** random.uniform(0, 18, 2), 1) ** big
        for side, big in zip(
            np.array([case.lower, case.upper]), random.random(2) < 0.7, strict=True
        )
    )

    def sides(normals, offsets):
        return Polytope(normals / scale, offsets + (normals / scale) @ centre)

    def build():
        domain = Polytope.box(lower, upper)
        for normal, offset in case.walls:
            wall = sides(np.array([normal]), offset)
            domain = Polytope(np.vstack([domain.A, wall.A]), np.r_[domain.b, wall.b])
        if case.hole:
            outline = [lower, [upper[0], lower[1]], upper, [lower[0], upper[1]]]
            domain = Polygon(outline, [centre + scale * np.array(case.hole)])
        if case.cubic:
            errors = [f"(x{k + 1} - {centre[k]:.17g})" for k in range(2)]
            rates = [
                f"{speed:.17g}*{e}*({case.cubic}*({e}/{s:.17g})^2 - 1)"
                for e, s in zip(errors, scale, strict=True)
            ]
            return NonlinearSystem(rates, domain, set_point=centre)
        modes = []
        for a, e, normals, offsets in case.modes:
            matrix = speed * scale[:, None] * a / scale
            region = sides(normals, offsets) if len(offsets) else None
            modes.append(Mode(matrix, e=speed * scale * e - matrix @ centre, region=region))
        return PWASystem(modes, domain, set_point=centre)

    old = case.design
    mesh = Triangulation(centre + scale * old.mesh.vertices, old.mesh.simplices)
    claim = {"decay_rate": speed * old.decay_rate, "level": height * old.level}
    return lambda: certify(build(), Candidate(mesh, height * old.lyapunov, **claim)), distance


@pytest.mark.parametrize("name", TRUE)
def test_a_true_claim_is_refused_only_where_doubles_cannot_hold_it(name):
    for seed in range(20):
        make, distance = restated(TRUE[name], np.random.default_rng(seed))
        try:
            ClosedLoopCertificate.from_dict(make().to_dict())
        except (InputError, VerificationError) as error:
            assert distance > 1e7 and "oubles cannot hold" in str(error), (seed, distance)


@pytest.mark.parametrize("name", FALSE)
def test_no_false_claim_is_accepted(name):
    for seed in range(20):
        make, _ = restated(FALSE[name], np.random.default_rng(seed))
        with pytest.raises((InputError, VerificationError)):
            make()


def sheared(case, random):
    """The certificate of the same claim in axes that make the region a sliver along a diagonal."""
    turn = ring(1000)[random.integers(1000)]
    axes = np.array([turn, turn[::-1] * [-1, 1]]).T * [1, 10 ** random.uniform(-7, -2)]
    inverse, domain = np.linalg.inv(axes), box(2, 10 ** random.uniform(0.5, 4))
    near_sides = zip(np.r_[-EYE, EYE], np.abs([*case.lower, *case.upper]), strict=True)
    for normal, offset in case.walls + [side for side in near_sides if side[1] != FAR]:
        domain = domain.intersection(Polytope(normal @ inverse, [offset]))
    if case.hole:
        domain = Polygon(domain.vertices, [case.hole @ axes.T])
    modes = [
        Mode(axes @ a @ inverse, e=axes @ e, region=Polytope(normals @ inverse, offsets))
        for a, e, normals, offsets in case.modes
    ]
    mesh = Triangulation(case.design.mesh.vertices @ axes.T, case.design.mesh.simplices)
    return certify(PWASystem(modes, domain), case.design.replace(mesh=mesh))


@pytest.mark.parametrize("name", [name for name in TRUE if TRUE[name].modes])
def test_a_true_claim_holds_in_oblique_axes(name):
    for seed in range(10):
        assert sheared(TRUE[name], np.random.default_rng(seed)).level == TRUE[name].design.level


@pytest.mark.parametrize("name", [name for name in FALSE if FALSE[name].modes])
def test_no_false_claim_is_accepted_in_oblique_axes(name):
    for seed in range(10):
        with pytest.raises((InputError, VerificationError)):
            sheared(FALSE[name], np.random.default_rng(seed))
