"""Whole designs for plants with commands, and what steers them."""

import re

import numpy as np
import pytest
from tracker_designs import MAX_BYTES, lag, tracker

from pwactl import Mode, PWASystem, QuadraticCost, SynthesisError, Synthesizer
from pwactl.errors import Reason
from pwactl.proof.tracker import TrackerCertificate
from pwactl.proof.tracking_law import TrackingLaw
from pwactl.search.task import Task
from pwactl.search.tracker import design
from pwactl.search.tracker.aim import TrackerAim


def designed(plant, **options):
    return Synthesizer(plant, max_bytes=MAX_BYTES, effort=0.1, **options).run()


def gain_on_command(certificate):
    return certificate.law.gain[-1, -2]


def test_long_move_is_near_the_fastest():
    """At full input against the worst load, x' = 1.4 - x takes x from -0.5 to 0.48."""
    move = tracker("lag").moves[0]
    assert (move.start, move.end) == ((-0.5,), (0.5,))
    assert 0.95 < move.seconds / np.log(1.9 / 0.92) < 1.1
    assert move.overshoot < 0.01


def test_commands_of_one_value_are_timed_from_the_start_region():
    moves = designed(lag().with_commands(x1=0.2)).moves
    assert len(moves) > 10 and {move.end for move in moves} == {(0.2,)}
    assert np.ptp([move.start for move in moves]) > 1
    assert 0.5 < max(move.seconds for move in moves) < 1


def test_weights_give_their_lqr():
    """For x' = u - x, the gain is sqrt(1 + Q / R) - 1, and the command's is 1 more."""
    certificate = designed(lag(), cost=QuadraticCost(8, 1))
    assert gain_on_command(certificate) == pytest.approx(3, rel=0.03)
    assert gain_on_command(tracker("lag")) > 10


def test_accuracy_is_bought_with_gain():
    plant = lag(measurement_error=1e-2)
    free = designed(plant)
    asked = 0.85 * free.accuracy["x1"]
    assert designed(plant.replace(accuracy={"x1": asked})).accuracy["x1"] <= asked


@pytest.mark.slow
def test_accuracy_below_the_noise_is_refused_with_one_that_can_be_met():
    """A sensor that is always 0.01 off leaves that error, whatever the law."""
    plant = lag(measurement_error=1e-2)
    with pytest.raises(SynthesisError, match="limited by noise in x1") as refusal:
        designed(plant.replace(accuracy={"x1": 0.005}))
    assert refusal.value.reason == Reason.ACCURACY_OUT_OF_REACH
    best = float(re.search(r"to about ([\d.]+),", str(refusal.value))[1])
    assert 0.01 < best < 0.012
    assert designed(plant.replace(accuracy={"x1": 1.1 * best})).accuracy["x1"] <= 1.1 * best


def test_design_that_holds_but_does_not_arrive_is_rejected(monkeypatch):
    """Past its knee this law pushes away from the command. Near rest it is the proven one."""
    good = tracker("lag")
    stuck = TrackingLaw(**vars(good.law) | {"drops": 3 * good.law.drops})
    TrackerCertificate(good.filter, stuck, good.witness)
    monkeypatch.setattr(design, "_laws", lambda *_: [stuck])
    monkeypatch.setattr(design, "_DRAFTS", 1)
    with pytest.raises(SynthesisError, match=r"simulated move from .* settles") as refusal:
        design.design_tracker(good.filter, None, Task(good.system))
    assert refusal.value.reason == Reason.STATE_OUT_OF_REACH


def test_start_that_is_stranded_is_named_in_a_warning(monkeypatch):
    """This law pushes away from a command that is over 1.12 off, which no standard move is."""
    good = tracker("lag")
    law = TrackingLaw(**vars(good.law) | {"knots": [[-1.1, 1.1]], "drops": [[50, 50]]})
    monkeypatch.setattr(design, "_laws", lambda *_: [law])
    with pytest.warns(UserWarning, match="did not reach the command") as told:
        assert design.design_tracker(good.filter, None, Task(good.system)).law == law
    assert abs(float(re.search(r"from \[(.*?)\]", str(told[0].message))[1])) > 0.6


def test_accuracy_of_what_has_no_command_is_its_distance_from_the_set_point():
    plant = lag().replace(outputs={"y": "2*x1"}, accuracy={"y": 0.1})
    with pytest.raises(SynthesisError, match=r"holds y to 1(\.\d+)?, where 0.1 .* no command"):
        designed(plant)


def test_bytes_are_counted_for_the_plant_with_no_loop_that_blame_tries():
    assert 0 < TrackerAim(lag().nominal()).other_bytes <= TrackerAim(lag()).other_bytes


@pytest.mark.slow
def test_dead_time_of_several_samples_leaves_little_overshoot():
    moves = designed(lag(delay=0.1, measurement_error=1e-3)).moves
    assert max(move.overshoot for move in moves) < 0.15  # The noise is 2% of the shortest.


@pytest.mark.slow
def test_mass_moves_nearly_as_fast_as_bang_bang():
    plant = PWASystem(
        [([[0, 1], [0, 0]], [[0], [1]])],
        "abs(x1) <= 1, abs(x2) <= 2",
        "abs(u1) <= 1",
        loop={"sample_time": 0.02},
        commands={"x1": (-0.7, 0.7)},
    )
    for move in Synthesizer(plant, max_bytes=16_000, effort=0.5).run().moves:
        assert move.seconds < 2 * np.sqrt(abs(move.end[0] - move.start[0]))
        assert move.overshoot < 0.05


@pytest.mark.slow
def test_a_filter_with_two_inputs_leaves_room_at_every_rest_point():
    """A motor's two currents, at any speed. The filter that passes most has none at x2 = -15."""
    plant = PWASystem(
        Mode([[-500, "w"], ["-w", -500]], 2000 * np.eye(2), [0, "-10*w"]),
        "abs(x1) <= 20, abs(x2) <= 20",
        "abs(u1) <= 24, abs(u2) <= 24, abs(u1 + u2) <= 34, abs(u1 - u2) <= 34",
        parameters={"w": "0 +- 600"},
        loop={"sample_time": 5e-5, "delay": 5e-5, "measurement_error": 0.05},
        commands={"x1": (-10, 0), "x2": (-15, 15)},
    )
    assert max(Synthesizer(plant, effort=0.2).run().accuracy.values()) < 1
