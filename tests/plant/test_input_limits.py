"""Limits that join states and inputs, and a mode's own limits: in the plant and in the proof."""

import pickle

import numpy as np
import pytest
from scipy.optimize import linprog

import pwactl
from pwactl import Candidate, InputError, Mode, NonlinearSystem, PWASystem, Triangulation
from pwactl.plant.input_limits import projected
from pwactl.plant.io.writing import oldest_format

BOX, CURRENT = "abs(x1) <= 5, abs(x2) <= 5", "abs(u1) <= 7, abs(u1 - x2) <= 1"
MOTOR = Mode([[0, 1], [0, -1]], [0, 1])


def integrator(inputs, outer=None, **keywords):
    """x' = u. Beyond x1 = 1 it has the further limits ``outer``."""
    modes = [Mode(0, 1, region="x1 <= 1"), Mode(0, 1, region="x1 >= 1", inputs=outer)]
    return PWASystem(modes, "abs(x1) <= 2", inputs, **keywords)


def faults(plant, band=None):
    """The places where the limits refuse u = -x on [-2, 2]."""
    mesh = Triangulation([[-2], [0], [1], [2]], [[0, 1], [1, 2], [2, 3]])
    design = Candidate(mesh, [2, 0, 1, 2], [2, 0, -1, -2], level=2, decay_rate=0.1, band=band)
    violations = pwactl.verify(plant, design).violations
    assert all(violation.condition == 3 for violation in violations)
    return [violation.point[0] for violation in violations]


def test_the_verifier_keeps_a_joint_limit_with_no_allowance():
    assert faults(integrator("abs(u1) <= 3, u1 - x1 <= 4")) == []
    assert faults(integrator(f"abs(u1) <= 3, u1 - x1 <= {4 - 2.0**-51!r}")) == [-2]


def test_a_mode_s_limits_hold_at_each_of_its_vertices_and_at_no_other():
    assert faults(integrator("abs(u1) <= 3", "u1 <= -1")) == []
    assert faults(integrator("abs(u1) <= 3", "u1 <= -1.5")) == [1]
    assert faults(integrator("abs(u1) <= 3", {"lower": [-1.5]})) == [2]
    assert faults(PWASystem(Mode(0, 1, inputs="u1 <= 1.5"), "abs(x1) <= 2", "abs(u1) <= 3")) == [-2]


def test_a_band_may_pass_a_plain_limit_but_no_other():
    widths = np.array([2, 0, 1, 2])[:, None, None] * np.array([[0.25], [0.5]])  # below, above
    loop = {"sample_time": 0.1}
    assert faults(integrator("abs(u1) <= 2", loop=loop), widths) == []
    assert faults(integrator("abs(u1) <= 2, -0.5 <= u1 + x1 <= 1", loop=loop), widths) == []
    assert faults(integrator("abs(u1) <= 2, u1 + x1 <= 0.9", loop=loop), widths) == [-2, 2]
    assert faults(integrator("abs(u1) <= 2", "u1 >= -2.4", loop=loop), widths) == [2]


@pytest.mark.parametrize(
    "plant",
    [
        PWASystem(MOTOR, BOX, CURRENT),
        PWASystem(
            MOTOR,
            {"lower": [-5, -5], "upper": [5, 5]},
            ["abs(volts - 2*speed) <= 1"],
            state_names=["x1", "speed"],
            input_names=["volts"],
        ),
        NonlinearSystem(["x2", "u1 - x2*abs(x2)"], BOX, CURRENT),
        integrator("abs(u1) <= 3", "u1 + x1 <= 1"),
        integrator("abs(u1) <= 3", pwactl.Polytope.box([-1], [1])),
    ],
)
def test_the_limits_survive_files_and_copies(plant, tmp_path):
    plant.save(tmp_path / "plant.json")
    copies = pwactl.load_problem(tmp_path / "plant.json"), pickle.loads(pickle.dumps(plant))
    z = np.random.default_rng(0).uniform(-2, 2, (50, plant.n_states + 1))
    excess = plant.limits.input_excess(z[:, :-1], z[:, -1:])
    assert oldest_format(plant) == 2 and (excess > 0).any()
    for copy in *copies, plant.with_loop(delay=0.1).nominal():
        assert copy == plant and (copy.limits.input_excess(z[:, :-1], z[:, -1:]) == excess).all()
    assert (
        plant.with_integral_action([1] * plant.n_states, 1).limits.input_excess(z, z[:, -1:])
        == excess
    ).all()


def test_plain_limits_are_apart_or_else_follow_from_the_domain():
    assert np.ravel(PWASystem(MOTOR, BOX, CURRENT).inputs.bounds).tolist() == [-7, 7]
    alone = PWASystem(MOTOR, BOX, "-2 <= u1 - x2 <= 1")
    assert np.ravel(alone.inputs.bounds) == pytest.approx([-7, 6])
    assert oldest_format(PWASystem(MOTOR, BOX, "abs(u1) <= 7")) == 1


def test_a_rate_limit_makes_a_joint_limit_part_of_the_domain():
    assert PWASystem(MOTOR, BOX, CURRENT).with_rate_limit(1).domain.volume == pytest.approx(200)
    with pytest.raises(InputError, match="a mode's own limits"):
        integrator("abs(u1) <= 3", "u1 <= 0").with_rate_limit(1)


def test_a_computed_set_input_keeps_them():
    inputs = "abs(u1) <= 1, abs(u2) <= 1, u1 + x1 <= 0.6"
    plant = PWASystem(Mode(-1, [[1, 1]]), "abs(x1) <= 1", inputs).with_set_point([0.5])
    assert plant.set_input.sum() == pytest.approx(0.5) and plant.set_input[0] <= 0.1


@pytest.mark.parametrize(
    ("inputs", "outer", "cause"),
    [
        ("abs(u1) <= 1, x1 <= 1", None, "inputs: .* the states alone"),
        ("u1 - x1 <= 1", None, "inputs: is unbounded"),
        ("abs(u1) <= 1, u1 - x1 >= 0.5", None, "outside the input limits"),
        ("abs(u1) <= 1, u1*x1 <= 1", None, "not linear"),
        ("abs(u1) <= 1", "u2 <= 1", r"modes\[1\]: inputs: .* unknown name 'u2'"),
        ("abs(u1) <= 1", {"lower": [0, 0]}, r"modes\[1\]: inputs: lower"),
    ],
)
def test_wrong_limits_are_named(inputs, outer, cause):
    with pytest.raises(InputError, match=cause):
        integrator(inputs, outer)


def test_projection_finds_an_admissible_input_wherever_there_is_room():
    random = np.random.default_rng(0)
    angles = np.arange(6) * np.pi / 3 + random.uniform(-0.3, 0.3, 6)
    normals, room = np.c_[np.cos(angles), np.sin(angles)], random.uniform(-0.5, 1, (60, 6))
    found = projected(random.uniform(-3, 3, (60, 2)), normals, room)
    has_room = np.array(
        [linprog([0, 0], normals, h - 0.05, bounds=(None, None)).success for h in room]
    )
    assert has_room.sum() > 10 and (found @ normals.T <= room + 1e-10)[has_room].all()
