"""The rig against closed forms, and the baselines in it."""

from dataclasses import replace

import numpy as np
import pytest
import tracker_study
from baselines.cascaded_pi import CascadedPI, tuned_pi
from baselines.online_mpc import OnlineMPC
from baselines.tracking_rig import Rig
from tools import needs

import pwactl

pytestmark = needs("gcc")


class Proportional:
    def __init__(self, gain):
        self.gain = gain

    def reset(self, x):
        pass

    def step(self, y, command):
        return self.gain * (command - y)


def test_the_rig_measures_a_proportional_loop_as_its_closed_form_does():
    plant = pwactl.PWASystem(
        [([[0]], [[1]], ["load"])],
        "abs(x1) <= 1.01",
        "abs(u1) <= 10",
        parameters={"load": "0 +- 0.02"},
        loop={"sample_time": 0.1},
        commands={"x1": (-1, 1)},
    )
    figures = Rig(plant, ((-1, 1),), 300, rough_runs=20).figures(Proportional(1))
    # Against the load the error is 0.02 + 2 * 0.9**k, and the band is 0.04.
    assert figures.moves.item() == pytest.approx(0.1 * np.log(0.01) / np.log(0.9), abs=0.1)
    assert [*figures.swing, *figures.settled] == pytest.approx([0.02, 0.02])
    assert figures.excess == pytest.approx(1.02 / 1.01 - 1) and 0 < figures.broken < 1


def rig_for(name, **changes):
    case = tracker_study.CASES[name]
    return Rig(pwactl.load_problem(name), case.moves, case.samples, 4, **changes), case


@pytest.mark.parametrize("name", tracker_study.CASES)
def test_both_baselines_move_with_no_offset_and_about_keep_the_limits(name):
    rig, case = rig_for(name)
    pi, mpc = CascadedPI(rig.plant), OnlineMPC(rig.plant, case.horizon, np.array(case.mpc))
    pi.tunings = np.array([case.pi])
    for figures in map(rig.figures, (pi, mpc)):
        assert figures.moves.max() < 0.45 * case.samples * rig.plant.loop.sample_time
        assert figures.settled < 0.008 and figures.excess < 0.05


@pytest.mark.slow
def test_tuning_mends_a_poor_pi():
    rig, case = rig_for("buck_supply")
    rig, pi, poor = (
        replace(rig, samples=300),
        CascadedPI(rig.plant),
        np.array(case.pi) - np.eye(8)[0],
    )
    pi.tunings = np.array([poor, tuned_pi(rig, poor)])
    before, after = rig.figures(pi, 2).swing
    assert after < before / 2


@pytest.mark.slow
def test_the_study_prints_a_table_for_a_stored_certificate(tmp_path, capsys):
    plant = pwactl.load_problem("buck_supply")
    pwactl.Synthesizer(plant, max_bytes=8000, effort=0.25).run().save(path := tmp_path / "c.json")
    tracker_study.main([str(path)])
    assert "| rough runs that break a limit | none |" in capsys.readouterr().out
