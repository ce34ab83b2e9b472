"""The longest sample time and the widest tolerance, against closed forms."""

import pytest

import pwactl
from pwactl.use.cli import main


def first_order(pole, **options):
    """x' = pole x + gain u."""
    mode, parameters = pwactl.Mode([[pole]], [["gain"]]), {"gain": "1 +- 10%"}
    return pwactl.PWASystem(
        [mode], "abs(x1) <= 2", "abs(u1) <= 1", parameters=parameters, **options
    )


@pytest.mark.slow
def test_a_given_gain_is_proven_almost_up_to_the_proofs_own_limit():
    plant = first_order(0).nominal()
    law = pwactl.SaturatedGain(plant, [[-2]])
    found = pwactl.longest_proven_sample_time(plant, [0.4], controller=law, effort=0.1)
    assert 0.2 <= 2 * found.value < 0.25 and found.value < found.failed <= 1.1 * found.value
    assert found.certificate.system.loop.sample_time == found.value


@pytest.mark.slow
def test_the_widest_tolerance_is_where_the_weakest_gain_holds_the_state():
    found = pwactl.widest_tolerance(first_order(1), [0.5], parameters="gain", effort=0.1)
    assert 4.3 < found.value < 5
    assert found.certificate.system.ranges["gain"].lower == pytest.approx(1 - found.value / 10)


def test_what_cannot_be_varied_is_refused():
    with pytest.raises(pwactl.InputError, match="no range"):
        pwactl.widest_tolerance(first_order(1).nominal(), [0.5])
    with pytest.raises(pwactl.InputError, match=r"parameters: expected some of \['gain'\]"):
        pwactl.widest_tolerance(first_order(1), [0.5], parameters="mass")
    with pytest.raises(pwactl.InputError, match="no input"):
        pwactl.longest_proven_sample_time(pwactl.load_problem("reversed_van_der_pol"), [0, 0])


@pytest.mark.slow
def test_the_command_sweeps_and_searches(tmp_path, capsys):
    first_order(1).save(source := tmp_path / "plant.json")
    common = ["study", str(source), "--effort", "0.1"]
    sweep = ["--sample-time", "0,0.01", "--tolerance", "1,4", "--workers", "1"]
    assert main([*common, *sweep, "-o", str(tmp_path / "sweep")]) == 0
    plants = [
        pwactl.ClosedLoopCertificate.load(one).system
        for one in (tmp_path / "sweep" / "certificates").iterdir()
    ]
    found = {(one.loop.sample_time, round(one.ranges["gain"].lower, 6)) for one in plants}
    assert found == {(0, 0.9), (0, 0.6), (0.01, 0.9), (0.01, 0.6)}
    assert main([*common, "--widest-tolerance", "--must-contain", "0.5"]) == 0
    assert "widest tolerance: 4." in capsys.readouterr().out
