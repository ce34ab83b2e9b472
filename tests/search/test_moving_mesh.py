"""The derivatives, the linear algebra and the remeshing of the moving mesh."""

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import pytest
from differences import assert_derivatives_match
from scipy.optimize import linprog

from pwactl import (
    ControlEffort,
    GainBound,
    GrowRegion,
    MovingMeshStep,
    RegionSize,
    certify,
    load_problem,
)
from pwactl.plant.dynamics.affine import AffineDynamics
from pwactl.proof.propose.rates import assess
from pwactl.search.moving_mesh.banded import BandedSystem
from pwactl.search.moving_mesh.barrier import AffineRows, Barrier
from pwactl.search.moving_mesh.constraint_rows import constraint_blocks
from pwactl.search.moving_mesh.merging import flipped, merged
from pwactl.search.moving_mesh.problem import GrowthProblem
from pwactl.search.moving_mesh.program import RoundProgram
from pwactl.search.moving_mesh.schedule import Plan
from pwactl.search.moving_mesh.splitting import split
from pwactl.search.moving_mesh.start import first_design
from pwactl.search.task import Task


def early_design(system, effort):
    task = Task(system, effort=effort)
    *_, candidate = islice(GrowRegion().run(task, None), 4)
    return first_design(GrowthProblem(task), candidate)


def with_two_models(system):
    """A linear ``system`` with a second generator, under which the input has half its effect."""
    own = system.model.dynamics
    a, b, e = (np.repeat(part, 2, axis=1) for part in (own.a, own.b, own.e))
    b[:, 1] /= 2
    system.model.dynamics = AffineDynamics(a, b, e)
    return system


PLANTS = {
    name: partial(load_problem, name)
    for name in ["car_on_hill", "obstacle", "cart_driven_pendulum", "two_input"]
} | {"two generators": lambda: with_two_models(load_problem("fast_double_integrator"))}


def test_every_generator_is_heeded():
    """Half the force stops the speed v within v^2, which leaves 0.422 of a box of 10 by 10."""
    system, limit = PLANTS["two generators"](), 2 * (2 / 3 * 10 * 10**0.5) / 100
    *_, last = GrowRegion().run(Task(system, effort=0.1), None)
    assert 0.9 * limit < certify(system, last).region.share < limit


@pytest.mark.parametrize("limit", [3.0, [1.0, 2.0]])
def test_rows_on_the_gain_stay_exact_as_vertices_move(limit):
    design = early_design(load_problem("two_input"), 0.1)
    (block,) = constraint_blocks(design, [GainBound(limit)], len(design.values))
    # With the mesh twice the size and u doubled, every gain is as it was, on 4 times the area.
    assert np.allclose(block.rows(design.table * 2), 4 * block.rows(design.table))


@pytest.mark.parametrize("name", PLANTS)
def test_derivatives_match_differences(name):
    design, cost = early_design(PLANTS[name](), 0.1), RegionSize() + ControlEffort()
    program = RoundProgram(MovingMeshStep(), design, Plan(), cost, [GainBound(5)])
    assert_derivatives_match(program, 1e-7)


def test_the_band_solves_as_a_dense_matrix_does():
    rng = np.random.default_rng(1)
    nodes = np.array([rng.choice(12, 3, replace=False) for _ in range(40)])
    free, roots = rng.random((12, 2)) < 0.8, rng.normal(size=(40, 6, 6))
    dense, places = np.zeros((24, 24)), (2 * nodes[..., None] + [0, 1]).reshape(40, 6)
    np.add.at(dense, (places[:, :, None], places[:, None]), roots.mT @ roots)
    side = rng.normal(size=(12, 2))
    step = BandedSystem([nodes], free).factor([roots.mT @ roots], np.tile(np.eye(2), (12, 1, 1)))(
        side
    )
    assert np.allclose(dense[free.ravel()][:, free.ravel()] @ step[free], side[free])
    assert not step[~free].any()


class _Linear:
    """A linear program on one node."""

    def __init__(self, prices, normals, offsets):
        self.prices, self.free = prices, np.ones((1, 3), bool)
        node = np.zeros((1, 1), np.intp)
        self.blocks = [AffineRows(node, normals[None, :, None], offsets[None], 5e-5)]
        self.damping = np.eye(3)[None]

    def curvature(self, table):
        return np.zeros((1, 3, 3))

    def basis(self, table):
        return np.eye(3)[None]

    def moved(self, table, step):
        return table + step

    def cost(self, table):
        return float(table[0] @ self.prices), self.prices[None]


def test_the_barrier_reaches_the_optimum_from_outside():
    rng = np.random.default_rng(2)
    prices, normals, offsets = rng.normal(size=3), rng.normal(size=(20, 3)), np.ones(20)
    barrier = Barrier(_Linear(prices, normals, offsets), np.full((1, 3), 2.0))
    assert not barrier.is_feasible
    for _ in range(80):
        barrier.advance()
    assert barrier.is_feasible
    assert barrier.cost == pytest.approx(
        linprog(prices, normals, offsets, bounds=(None, None)).fun, abs=2e-3
    )


@pytest.mark.parametrize("name", ["paper_umax1", "cart_path_following"])
def test_remeshing_keeps_a_design_valid(name):
    design = early_design(load_problem(name), 0.05)
    design = replace(design, duals=np.full(design.duals.shape, 1e-3))
    finer = split(design, 30)
    coarser, rewired = merged(finer, 1e-4), flipped(finer)
    assert len(design.values) + 30 == len(finer.values) > len(coarser.values)
    assert {*map(tuple, rewired.mesh.edges)} != {*map(tuple, finer.mesh.edges)}
    for changed in finer, coarser, rewired:
        assert assess(design.problem.system, changed.candidate()).level == 1
        assert changed.volume > 0.995 * design.volume
