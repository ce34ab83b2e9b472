"""A vertex that misses a switching surface hides nothing, however often the surface is crossed."""

from fractions import Fraction

import numpy as np
import pytest
from proof_designs import DIAMOND, box, gauge
from random_plants import arbitrary_plant, voronoi_plant
from scipy.linalg import expm
from scipy.optimize import brentq

from pwactl import Candidate, Mode, NonlinearSystem, Polytope, PWASystem, Triangulation, certify
from pwactl.plant.base import dynamics_of
from pwactl.proof.kernel.claim import Kind
from pwactl.proof.kernel.conditions import check
from pwactl.proof.kernel.layers import layers_of
from pwactl.proof.plain import claim_of, problem_of, whole_design
from pwactl.proof.propose.loose import loose_jumps
from pwactl.proof.propose.moves import moves_onto_surfaces, needs_moves
from pwactl.proof.propose.witnesses import Search

MISS = 5e-10
TURNS = [np.linalg.matrix_power([[0, -1], [1, 0]], k) for k in range(4)]


def along_the_diamond(damping):
    """In the first quadrant, |x1| + |x2| falls at this rate. A quarter turn takes a time of 1."""
    return np.array([[-1, -1], [1, 1]]) - damping * np.eye(2)


def spiral(damping, begins=MISS, ends=MISS):
    """Four such quadrants. Each begins and ends a little late, by these angles."""
    sides = np.array([[begins, -1], [-1, -ends]])
    matrix = along_the_diamond(damping)
    modes = [Mode(r @ matrix @ r.T, region=Polytope(sides @ r.T, [0, 0])) for r in TURNS]
    return PWASystem(modes, box(2))


def true_rate(damping):
    """Of the spiral, from the exact flow over one quarter turn."""
    start, matrix = np.array([1, MISS]), along_the_diamond(damping)
    time = brentq(lambda t: expm(matrix * t) @ start @ [1, MISS], 0.5, 1.5, xtol=1e-15)
    return -np.log((expm(matrix * time) @ start)[1]) / time


def kinds(plant, design, witnesses=None):
    claim = claim_of(design, plant.modes_of(design.mesh), design.level, design.decay_rate)
    return {one.kind for one in check(problem_of(plant), claim, witnesses or Search())[0]}


def chain(points, control=None, **claim):
    mesh = Triangulation(np.c_[points], np.c_[: len(points) - 1, 1 : len(points)])
    return Candidate(mesh, np.abs(points), control, level=1, **claim)


@pytest.mark.parametrize("damping", [0.1 * MISS, 0.9 * MISS])
def test_a_spiral_that_gains_more_in_its_layers_than_it_loses_is_refused(damping):
    design = gauge(DIAMOND, decay_rate=damping / 100, level=1)
    assert true_rate(damping) < 0
    assert kinds(spiral(damping), design) == {Kind.LAYER}
    assert kinds(spiral(damping, 0, 0), design) == set()


@pytest.mark.parametrize("damping", MISS * np.geomspace(3, 2e5, 6))
def test_no_rate_above_the_true_one_is_passed(damping):
    too_fast = true_rate(damping) * (1 + 2e-6)
    assert too_fast < damping
    assert kinds(spiral(damping), gauge(DIAMOND, decay_rate=too_fast, level=1)) == {Kind.LAYER}


def test_layers_cost_a_small_multiple_of_what_they_truly_do():
    damping = 100 * MISS
    certificate = certify(spiral(damping), gauge(DIAMOND, decay_rate=0.8 * damping, level=1))
    assert 0.8 * damping < certificate.shells.rates.min() < true_rate(damping)


def test_the_bounds_allow_for_the_layers():
    certificate = certify(spiral(0.01), gauge(DIAMOND, decay_rate=0.01 * (1 - 1e-9), level=1))
    time = 1e3
    truth = 0.5 * np.exp(-true_rate(0.01) * time)
    assert 0.5 * np.exp(-certificate.decay_rate * time) < truth
    assert truth < certificate.decay_bound([0.5, 0], time) < truth * (1 + 1e-4)
    assert truth < certificate.shells.bound(0.5, time) < truth * (1 + 1e-4)
    assert time < certificate.shells.time_between(0.5, truth) < time * (1 + 1e-4)


@pytest.mark.parametrize(("begins", "ends"), [(0, MISS), (MISS, 0)], ids=["overlap", "gap"])
def test_where_regions_overlap_or_leave_a_gap_either_mode_may_hold(begins, ends):
    design = gauge(DIAMOND, decay_rate=MISS / 100, level=1)
    assert kinds(spiral(MISS / 2, begins, ends), design) == {Kind.LAYER}


class Mover(Search):
    """Moves every vertex at random, by about ``size``."""

    def __init__(self, seed, size):
        self.random, self.size = np.random.default_rng(seed), size

    def moves(self, design):
        return design.used, self.size * self.random.normal(size=design.x[design.used].shape)


@pytest.mark.parametrize("size", [0, 1e-12, MISS, 1e-7, 0.3])
def test_no_moves_make_a_false_claim_pass(size):
    design = gauge(DIAMOND, decay_rate=MISS / 100, level=1)
    assert all(kinds(spiral(MISS / 2), design, Mover(seed, size)) for seed in range(10))


def test_a_vertex_is_moved_exactly_onto_two_planes():
    planes = np.array([[0.3, 0.7, 0.1], [0.9, -0.2, 0.3]])
    corner = np.linalg.solve(planes[:, :2], planes[:, 2])
    signs = np.array([[1, 1], [1, -1], [-1, -1], [-1, 1]])
    regions = [Polytope(s[:, None] * planes[:, :2], s * planes[:, 2]) for s in signs]
    plant = PWASystem(
        [Mode(-k * np.eye(2), region=one) for k, one in enumerate(regions, 1)], box(2)
    )
    mesh = plant.triangulate()
    design = whole_design(plant, Candidate(mesh, np.linalg.norm(mesh.vertices, axis=1)))
    moves = dict(zip(*moves_onto_surfaces(design), strict=True))
    vertex = np.abs(mesh.vertices - corner).sum(axis=1).argmin()
    x, y = (Fraction(at) + by for at, by in zip(mesh.vertices[vertex], moves[vertex], strict=True))
    assert all(Fraction(a) * x + Fraction(b) * y == Fraction(c) for a, b, c in planes)


def test_a_state_past_a_surface_at_the_rim_is_not_in_the_region():
    plant = PWASystem.from_slabs("x1", [1 - 1e-9], [Mode([[-1]]), Mode([[1]])], box(1))
    region = certify(plant, chain([-1, 0, 1], decay_rate=1)).region
    assert not region.contains([1 - 0.9e-9]) and region.contains([1 - 1e-7])


def test_a_held_input_must_stay_in_its_band_in_a_layer_too():
    """Past 0.5 the plant is 30 times as fast. The controller is flat there, and steep before."""

    def plant(border):
        modes = [Mode([[0]], [[1]], region="x1 <= 0.5"), Mode([[0]], [[30]], region=border)]
        return PWASystem(modes, box(1), box(1), loop={"sample_time": 0.01})

    points = np.array([-1, 0, 0.5, 1])
    band = np.repeat(0.05 * np.abs(points).clip(max=0.5)[:, None], 2, axis=1)
    design = chain(points, -points.clip(max=0.5), decay_rate=0.1, band=band)
    assert kinds(plant("x1 >= 0.5"), design) == set()
    assert kinds(plant("x1 >= 0.4999999999"), design) == {Kind.STALE_LAYER}


def test_a_modes_own_limit_holds_in_its_layer():
    """The input is at that limit on the face, and passes it in the simplex beyond."""

    def plant(border):
        weak = Mode([[0]], [[1]], region=f"x1 <= {border}", inputs="u1 >= -0.5")
        return PWASystem([weak, Mode([[0]], [[1]], region=f"x1 >= {border}")], box(1), box(1))

    design = chain([-1, 0, 0.5, 1], [1, 0, -0.5, -1], decay_rate=0.5)
    assert kinds(plant(0.5), design) == set()
    assert kinds(plant(0.5 + MISS), design) == {Kind.LIMIT_LAYER}
    assert kinds(plant(0.5 + MISS), design.replace(control=0.999 * design.control)) == set()


@pytest.mark.parametrize(("rest", "found"), [(-4e-10, {Kind.LAYER}), (-1e-7, set())])
def test_a_nonlinear_mode_cannot_hide_a_rest_point_in_a_layer(rest, found):
    """The face is at 0.5, and the mode beyond starts 1e-9 short of it."""
    modes = [
        Mode(dynamics=["-x1"], region="x1 <= 0.499999999"),
        Mode(dynamics=[f"-(x1 - {0.5 + rest!r}) - 1e-9*sin(x1 - 0.5)"], region="x1 >= 0.499999999"),
    ]
    assert kinds(NonlinearSystem(modes, box(1)), chain([-1, 0, 0.5, 1], decay_rate=1e-11)) == found


@pytest.mark.parametrize("seed", range(5))
def test_steepness_bounds_the_slopes_round_a_cell(seed):
    plant = NonlinearSystem(
        ["sin(3*x1*x2) + a*u1*x1", "sqrt(2.5 + x1 - x2)*u1 - x2^3"],
        box(2, 1),
        box(1, 1),
        parameters={"a": "1 +- 0.5"},
    )
    random, dynamics = np.random.default_rng(seed), dynamics_of(plant)
    x, u, blur = random.uniform(-0.9, 0.9, (3, 2)), random.uniform(-1, 0, (3, 1)), np.full(2, 0.1)
    bound = dynamics.over(x, u, np.array([[0, 1, 2]]), np.array([0]), u + 0.5).steepness(blur[None])
    weights = random.dirichlet(np.full(3, 0.3), 2000)
    points = weights @ x + blur * random.choice([-1, 1], (2000, 2))
    inputs, members = (
        weights @ u + random.uniform(0, 0.5, (2000, 1)),
        random.choice([0.5, 1.5], (2000, 1)),
    )
    slopes = np.abs(dynamics.jacobians_of(members, points, inputs, np.array(0))[0]).max(axis=0)
    assert (slopes <= bound[0]).all() and bound.max() < 5 * slopes.max()


@pytest.mark.parametrize("seed", range(12))
def test_the_quick_test_for_loose_vertices_misses_none(seed):
    plant = voronoi_plant(seed) if seed < 3 else arbitrary_plant(seed)
    mesh = plant.triangulate()
    distances = np.abs((mesh.vertices - plant.set_point) / plant.extent).sum(axis=1)
    inputs = np.tile(plant.set_input, (len(distances), 1))
    design = whole_design(plant, Candidate(mesh, distances, inputs))
    is_loose = needs_moves(design) and layers_of(design, Search()).is_loose.any()
    assert bool(loose_jumps(design)) == is_loose and (is_loose or seed >= 3)
