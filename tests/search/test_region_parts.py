"""The derivatives, the linear algebra and the remeshing of the moving mesh."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from pwactl import Candidate, load_problem
from pwactl.proof.propose.rates import assess
from pwactl.search.moving_mesh import RegionPhase
from pwactl.search.moving_mesh.band import Band
from pwactl.search.moving_mesh.barrier import Barrier
from pwactl.search.moving_mesh.limits import Limits, Reach
from pwactl.search.moving_mesh.model import Model
from pwactl.search.moving_mesh.program import Round
from pwactl.search.moving_mesh.rewiring import coarsened, flipped
from pwactl.search.moving_mesh.splitting import refined
from pwactl.search.moving_mesh.start import first_sheet
from pwactl.search.task import Task


def early_sheet(name, effort=0.03):
    task = Task(load_problem(name), effort=effort)
    *_, candidate = RegionPhase().run(task, None)
    assert isinstance(candidate, Candidate)
    return Model(task), first_sheet(Model(task), candidate)


@pytest.mark.parametrize("name", ["car_on_hill", "obstacle", "cart_driven_pendulum", "two_input"])
def test_derivatives_match_differences(name):
    program, rng = Round(*early_sheet(name, 0.1), 0.1, Reach(1, 0.1)), np.random.default_rng(0)
    table = program.table + 1e-7 * rng.normal(size=program.table.shape) * program.free
    step = 1e-10 * rng.normal(size=table.shape) * program.free
    for block in program.blocks:
        counted = block.weights > 0
        change = (block.rows(table + step)[counted] - block.rows(table - step)[counted]) / 2
        predicted = np.einsum("krpd,kpd->kr", block.slopes(table), step[block.nodes])[counted]
        assert np.allclose(change, predicted, rtol=1e-2, atol=1e-3 * np.abs(predicted).mean())
    change = (program.cost(table + step)[0] - program.cost(table - step)[0]) / 2
    assert change == pytest.approx(np.vdot(program.cost(table)[1], step), rel=1e-3)


def test_the_band_solves_as_a_dense_matrix_does():
    rng = np.random.default_rng(1)
    nodes = np.array([rng.choice(12, 3, replace=False) for _ in range(40)])
    free, roots = rng.random((12, 2)) < 0.8, rng.normal(size=(40, 6, 6))
    dense, places = np.zeros((24, 24)), (2 * nodes[..., None] + [0, 1]).reshape(40, 6)
    np.add.at(dense, (places[:, :, None], places[:, None]), roots.mT @ roots)
    side = rng.normal(size=(12, 2))
    step = Band([nodes], free).factor([roots.mT @ roots], np.tile(np.eye(2), (12, 1, 1)))(side)
    assert np.allclose(dense[free.ravel()][:, free.ravel()] @ step[free], side[free])
    assert not step[~free].any()


class _Linear:
    """A linear program on one node."""

    def __init__(self, prices, normals, offsets):
        self.prices, self.free = prices, np.ones((1, 3), bool)
        self.blocks = [Limits(np.zeros(1, np.intp), normals[None], offsets[None])]
        self.blocks[0].weights *= 1e-4
        self.stiffness = np.eye(3)[None]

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
    model, sheet = early_sheet(name, 0.05)
    sheet = replace(sheet, loads=np.full(len(sheet.values), 1e-3))
    finer = refined(model, sheet, 30)
    coarser, rewired = coarsened(model, finer, 1e-4), flipped(model, finer)
    assert len(sheet.values) + 30 == len(finer.values) > len(coarser.values)
    assert {*map(tuple, rewired.mesh.edges)} != {*map(tuple, finer.mesh.edges)}
    for changed in finer, coarser, rewired:
        assert assess(model.system, changed.candidate(model)).level == 1
        assert changed.volume > 0.995 * sheet.volume
