"""A controller gives one state the same bits, whatever it was asked before or beside it."""

from functools import cache

import numpy as np
import pytest
from proof_designs import box
from sample_meshes import lifted_hull, points_in

import pwactl
from pwactl.control.static_law import StaticLaw
from pwactl.geometry.refine import cut


@cache
def design(n, nonlinear=False):
    """A stable plant with two weak inputs, on a mesh with a large fan and slivers."""
    mesh, values = lifted_hull(n, {2: 40, 3: 20}[n])
    for offset in (0.05, 0.05 + 1e-9):
        mesh, carry = cut(mesh, np.ones(n), offset)
        values = carry @ values
    control = np.sin(mesh.vertices @ np.arange(1.0, 2 * n + 1).reshape(n, 2))
    if nonlinear:
        rates = [f"-x{i} + 0.001*sin(u1) + 0.00{i}*u2" for i in range(1, n + 1)]
        plant = pwactl.NonlinearSystem(rates, box(n), box(2, 1))
    else:
        mode = pwactl.Mode(-np.eye(n) + 0.013 * np.tri(n), 1e-3 * np.tri(n, 2))
        plant = pwactl.PWASystem([mode], box(n), box(2, 1))
    return pwactl.certify(plant, pwactl.Candidate(mesh, values, control))


def states_of(certificate, count=200):
    """On vertices, on faces, a few doubles off them, near the set point, and outside."""
    points = points_in(certificate.mesh, count)
    tiny = np.geomspace(1e-30, 1e-3, 30)[:, None]
    return np.vstack([points, points[:50] * (1 + 1e-15), points[:30] * tiny, 1.9 * points[:20]])


def same(left, right):
    return np.array_equal(left, right, equal_nan=True)


@pytest.mark.parametrize("n", [2, 3])
def test_a_hint_changes_no_bit_of_a_location(n):
    mesh, points = design(n).mesh, states_of(design(n), 5000)
    cells, weights = mesh.locate(points)
    anywhere = np.random.default_rng(0).integers(-1, len(mesh.simplices), len(points))
    for hint in (anywhere, cells, *mesh.neighbours[cells].T):
        hinted = mesh.locate(points, hint=hint)
        assert same(hinted[0], cells) and same(hinted[1], weights)


LAWS = {
    "lyapunov": lambda certificate: certificate.lyapunov,
    "cpa": lambda certificate: certificate.controller,
    "everywhere": StaticLaw,
    "min-norm": pwactl.MinNormController,
    "own cost": lambda certificate: pwactl.MinNormController(
        certificate, quadratic=[[2, 0.7], [0.7, 1]], linear=lambda x: x[:2]
    ),
}


@pytest.mark.parametrize("kind", LAWS)
@pytest.mark.parametrize(("n", "nonlinear"), [(2, True), (3, False)])
def test_one_state_and_any_batch_agree(n, nonlinear, kind):
    certificate = design(n, nonlinear)
    law, points = LAWS[kind](certificate), states_of(certificate)
    together = law(points)
    assert same([law(point) for point in points], together)
    assert same(law(points[::-3]), together[::-3])
    assert same(law(np.asfortranarray(points)), together)


@pytest.mark.parametrize("kind", ["everywhere", "min-norm"])
def test_the_simulator_holds_the_controllers_own_answer(kind):
    law = LAWS[kind](design(2))
    starts = points_in(design(2).mesh, 4)
    for run in pwactl.simulate(design(2), starts, 1, controller=law, sample_time=0.125):
        samples = np.isin(run.times, np.arange(8) / 8)
        assert samples.sum() == 8
        assert same(run.inputs[samples], law(run.states[samples]))


@pytest.mark.parametrize("kind", ["everywhere", "min-norm"])
def test_python_control_gets_the_same_answer_each_time(kind):
    """It evaluates a loop until no signal changes, and takes any flicker for an algebraic loop."""
    pytest.importorskip("control")
    law, points = LAWS[kind](design(2)), states_of(design(2))
    block = pwactl.controller_io_system(design(2), controller=law)
    assert same([block.output(0, [], point) for point in points], law(points))


def test_exported_arrays_rebuild_the_same_controller(tmp_path):
    certificate, points = design(3), states_of(design(3))
    pwactl.export_arrays(certificate, tmp_path / "design.npz")
    with np.load(tmp_path / "design.npz") as arrays:
        mesh = pwactl.Triangulation(arrays["vertices"], arrays["simplices"])
        rebuilt = pwactl.CPAFunction(mesh, arrays["control"])
    assert same(rebuilt(points), certificate.controller(points))
