"""The optimisers' decrease condition and its derivatives are those of the kernel."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from proof_designs import box, grid
from random_plants import random_plant

from pwactl import Candidate, Mode, NonlinearSystem, PWASystem, Triangulation
from pwactl.plant.dynamics.affine import AffineDynamics
from pwactl.proof.kernel.arithmetic import Exact
from pwactl.proof.kernel.decrease import Inequality, rise
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.topology import switching_faces
from pwactl.proof.plain import whole_design
from pwactl.search.decrease import Decrease
from pwactl.search.problem import ScaledProblem
from pwactl.search.sliding import with_sliding_faces

PLANTS = {
    "linear": lambda seed: random_plant(seed, 1 + seed % 3),
    "continuous": lambda seed: random_plant(seed, 2, borders=2),
    "jumping": lambda seed: random_plant(seed, 2 + seed % 2, borders=2, jumps=True),
    "no input": lambda seed: PWASystem([Mode([[-1, seed], [-2, -1]])], box(2)),
    "nonlinear": lambda seed: NonlinearSystem(
        ["x2", f"{seed + 1}*sin(x1) - x1*x2 + cos(x1)*u1 + u1^2"], box(2), "abs(u1) <= 1"
    ),
    "parameters": lambda seed: PWASystem(
        [Mode([[0, 1], ["-k", -seed]], [[0], ["b"]])],
        box(2),
        "abs(u1) <= 1",
        parameters={"k": "2 +- 1", "b": "1 +- 0.2"},
    ),
    "nonlinear modes": lambda seed: NonlinearSystem(
        [
            Mode(dynamics=["x2", f"{seed + 1}*sin(x1) + u1"], region="x1 <= 0.5"),
            Mode(dynamics=["x2", "-x1^3 + cos(x2)*u1"], region="x1 >= 0.5"),
        ],
        box(2),
        "abs(u1) <= 1",
    ),
}


def any_design(plant, random):
    """Random V and u, on a mesh that is irregular but keeps the set point as a vertex."""
    mesh = grid(plant.n_states, 2)
    points = mesh.vertices * random.uniform(0.7, 1, mesh.vertices.shape) * plant.extent / 4
    inputs = random.uniform(-1, 1, (len(points), plant.n_inputs))
    spans = [] if plant.inputs is None else np.ptp(plant.inputs.bounds, axis=0) / 4
    values = random.uniform(0.5, 1, len(points)) * points.any(axis=1)
    mesh = Triangulation(plant.set_point + points, np.sort(mesh.simplices, axis=1))
    design = Candidate(mesh, values, plant.set_input + inputs * spans)
    return whole_design(
        plant, design, random.integers(len(plant.regions), size=len(mesh.simplices))
    )


def table_of(design):
    return np.c_[design.v, design.x, design.u]


def exact_rise(design, faces=None, covectors=None):
    top, bottom = rise(
        Inequality.of_lyapunov(design), Exact, design.cells if faces is None else faces, covectors
    )
    unit = Fraction(2) ** (top.exponent - bottom.exponent)
    return (top.integers * unit / bottom.integers[:, None, None]).astype(float)


def with_table(design, table):
    n = design.x.shape[1]
    claim = replace(design.claim, v=table[:, 0], x=table[:, 1 : 1 + n], u=table[:, 1 + n :])
    return Design(design.problem, claim, design.centre, design.kept)


def with_several_models(design, random):
    """Three generators for each mode, as the corners of a range of parameters would give."""
    old = design.problem.dynamics
    parts = (
        one * random.uniform(0.5, 1.5, (1, 3, *one.shape[2:])) for one in (old.a, old.b, old.e)
    )
    problem = replace(design.problem, dynamics=AffineDynamics(*parts))
    return Design(problem, design.claim, design.centre, design.kept)


@pytest.fixture(params=[*PLANTS, "several models"])
def designs(request):
    def each(seed):
        random = np.random.default_rng(seed)
        design = any_design(PLANTS.get(request.param, PLANTS["jumping"])(seed), random)
        return design if request.param in PLANTS else with_several_models(design, random)

    return [each(seed) for seed in range(3)]


def assert_close(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def test_the_rise_on_simplices(designs):
    for design in designs:
        found = Decrease(design.problem.dynamics, table_of(design), design.simplices, design.modes)
        assert_close(found.rise, exact_rise(design), 1e-10)


def test_its_derivatives_by_v_x_and_u(designs):
    """The plant's own radius is held in derivatives, so the kernel's is held here."""
    for seed, design in enumerate(designs):
        table = table_of(design)
        step = 1e-6 * np.ptp(table, axis=0) * np.random.default_rng(seed).normal(size=table.shape)
        moved = [with_table(design, table + sign * step) for sign in (1, -1)]
        for one in moved:
            one.velocities.radius = design.velocities.radius
        expected = (exact_rise(moved[0]) - exact_rise(moved[1])) / 2
        slopes = Decrease(design.problem.dynamics, table, design.simplices, design.modes).slopes()
        assert_close(np.einsum("ckjid,cid->ckj", slopes, step[design.simplices]), expected, 1e-6)


def test_the_rise_on_sliding_faces():
    random = np.random.default_rng(0)
    for seed in range(4):
        design = any_design(PLANTS["jumping"](seed), random)
        design = with_several_models(design, random) if seed > 1 else design
        every = np.ones(len(design.v), bool)
        table, groups = with_sliding_faces(table_of(design), design.simplices, design.modes, every)
        shifts = random.normal(size=len(table)) * (np.arange(len(table)) >= len(design.v))
        table[:, 0] += shifts
        shapes = {
            (faces.vertices.shape[1], faces.modes.shape[1]): faces
            for faces in switching_faces(design.simplices, design.modes)
        }
        assert groups
        for group in groups:
            faces = shapes[group.size, group.modes.shape[1]]
            places = (design.simplices[faces.host][:, None] == group.copied[:, :, None]).argmax(2)
            covectors = np.c_[np.ones(len(faces)), np.zeros(group.nodes.shape)]
            np.put_along_axis(covectors, 1 + places, shifts[group.auxiliary], axis=1)
            found = Decrease(design.problem.dynamics, table, group.cells, group.modes.ravel()).rise
            found = found[..., : group.size].reshape(len(faces), -1, group.size)
            assert_close(found, exact_rise(design, faces, covectors), 1e-10)


@pytest.mark.parametrize("kind", PLANTS)
def test_scaled_coordinates_change_only_the_unit_of_time(kind):
    plant = PLANTS[kind](1)
    design, problem = any_design(plant, np.random.default_rng(1)), ScaledProblem(plant)
    candidate = Candidate(Triangulation(design.x, design.simplices), design.v, design.u)
    found = Decrease(problem.dynamics, problem.table(candidate), design.simplices, design.modes)
    assert_close(found.rise * problem.scaling.rate, exact_rise(design), 1e-9)
