"""With a delay, every output tells a start from a loop that is already running."""

import json

import numpy as np
import pytest

import pwactl
from pwactl.use.cli import main
from pwactl.use.summary import summary

DELAY = 0.05
X = np.array([-1, -0.5, 0, 0.5, 1])


def certified(too_weak=0.3, **loop):
    """x' = x + u under u = -2 x. A band that allows no weaker input cannot cover the start."""
    loop = {"sample_time": 0.01, "delay": DELAY} | loop
    plant = pwactl.PWASystem([pwactl.Mode([[1]], [[1]])], "abs(x1) <= 1", "abs(u1) <= 3", loop=loop)
    band = np.where(X[:, None] < 0, [too_weak, 0.4], [0.4, too_weak]) * np.abs(X)[:, None]
    mesh = pwactl.Triangulation(X[:, None], np.c_[:4, 1:5])
    design = pwactl.Candidate(mesh, np.abs(X), -2 * X, level=1, decay_rate=0.5, band=band)
    return pwactl.certify(plant, design)


def test_a_run_waits_for_its_first_input():
    run = pwactl.simulate(certified(), [0.9])
    assert run.at(DELAY) == pytest.approx(0.9 * np.exp(DELAY), rel=1e-6)
    assert run.is_covered and run.outcome == "settled"
    assert (run.lyapunov <= run.lyapunov_bound).all() and run.lyapunov.max() > run.lyapunov[0]


def test_a_state_that_is_safe_only_in_a_running_loop():
    certificate, state = certified(), [1.01 * np.exp(-DELAY)]
    assert certificate.region.contains(state)
    for given in {}, {"delay": DELAY}:
        run = pwactl.simulate(certificate, state, **given)
        assert run.outcome == "left_domain" and not run.is_covered and run.lyapunov_bound is None
    run = pwactl.simulate(certificate, state, running=True)
    assert run.outcome == "settled" and run.is_covered


def test_a_longer_wait_is_not_covered_though_the_samples_are_no_older():
    timing = {"sample_time": 0.005, "delay": DELAY + 0.005}
    assert not pwactl.simulate(certified(), [0.5], 0.2, **timing).is_covered
    assert pwactl.simulate(certified(), [0.5], 0.2, running=True, **timing).is_covered


def test_the_stated_start_input_acts_meanwhile():
    run = pwactl.simulate(certified(start_input=1), [0.2], 0.1)
    assert run.at(DELAY) == pytest.approx(1.2 * np.exp(DELAY) - 1, rel=1e-6)


def test_the_summary_gives_the_share_of_the_start_region():
    certificate = certified()
    line = dict(summary(certificate))["start region"]
    assert 0.92 < float(line.split()[1]) <= np.exp(-DELAY) and "u1 = 0 until" in line
    assert "to start from" in repr(certificate)
    assert "start region" not in dict(summary(certified(delay=0)))


@pytest.mark.parametrize(("too_weak", "said"), [(0.3, "share 0.9"), (0, "none is proven")])
def test_verify_says_what_a_file_of_format_2_assumes(too_weak, said, tmp_path, capsys):
    certified(too_weak).save(path := tmp_path / "old.json")
    assert json.loads(path.read_text())["version"] == 2
    assert main(["verify", str(path)]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert f"start region {said}" in text.replace(":", "")
    assert "first input acts at once" in text and "None is an integral or a command" in text


def test_the_command_warns_outside_the_start_region(tmp_path, capsys):
    certified().save(path := tmp_path / "design.json")
    assert main(["simulate", str(path), "--from", "0.99"]) == 1
    assert "outside the start region" in capsys.readouterr().err
    assert main(["simulate", str(path), "--from", "0.99", "--running"]) == 0
    assert "nothing is proven" not in capsys.readouterr().err


@pytest.mark.slow
def test_the_header_and_the_report_assume_all_that_verify_does(tmp_path):
    reading = '"1 +- 0.5" was read as 1 - 0.5'
    made = certified()
    stored = pwactl.certify(made.system, made.candidate, provenance={"assumptions": [reading]})
    header = pwactl.export_c(stored, tmp_path).files[0].read_text().replace("\n *", "")
    stored.save(path := tmp_path / "design.json")
    assert main(["report", str(path), "-o", str(tmp_path / "report.html")]) == 0
    for text in header, (tmp_path / "report.html").read_text():
        assert "None is an integral or a command" in text and "was read as 1 - 0.5" in text
        assert "with no wait for its first input" in text
