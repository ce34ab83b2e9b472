"""Files that an earlier release wrote must open for ever. Never write these fixtures again."""

import json
from pathlib import Path

import numpy as np
import pytest

from pwactl import (
    ClosedLoopCertificate,
    NonlinearSystem,
    PWASystem,
    Sample,
    Tracker,
    load_certificate,
)

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize(
    ("name", "kind", "share"),
    [
        ("1_pwa", PWASystem, 0.648629),
        ("1_nonlinear", NonlinearSystem, 0.019989),
        ("2_pwa", PWASystem, 0.274329),
        ("2_nonlinear", NonlinearSystem, 0.999811),
        ("3_start", PWASystem, 0.856091),
    ],
)
def test_a_stored_certificate_opens_whole(name, kind, share):
    path = FIXTURES / f"format{name}.json"
    stored, certificate = json.loads(path.read_text()), ClosedLoopCertificate.load(path)
    assert isinstance(certificate.system, kind)
    assert certificate.to_dict() == stored
    assert certificate.history == stored["provenance"].get("history", [])
    assert certificate.region.share == pytest.approx(share, abs=1e-6)
    assert certificate.controller(stored["vertices"]) == pytest.approx(np.array(stored["control"]))


def test_format_3_keeps_the_start_its_input_and_the_kept_states():
    certificate = ClosedLoopCertificate.load(FIXTURES / "format3_start.json")
    assert certificate.to_dict()["version"] == 3
    assert certificate.start_region.share == pytest.approx(0.852854, abs=1e-6)
    assert certificate.system.start_input == [0.05] != certificate.system.set_input
    assert [one[:3] for one in certificate.system.kept_states] == [
        ("integral", "integral", {"x1": 1})
    ]


def test_format_3_keeps_a_filter_and_its_observer():
    path = FIXTURES / "format3_filter.json"
    stored, certificate = json.loads(path.read_text()), load_certificate(path)
    assert certificate.to_dict() == stored
    assert {"lower", "upper", "state_error", "start", "start_margin", "observer"} <= set(stored)
    assert certificate.system.sensors.names == ("counts",)
    assert certificate.region.share == pytest.approx(0.863883, abs=1e-6)
    assert certificate.measured_start_region.share == pytest.approx(0.815977, abs=1e-6)
    assert certificate.upper(stored["vertices"]) == pytest.approx(np.array(stored["upper"]))


def test_a_stored_tracker_opens_whole_and_gives_the_same_inputs():
    path = FIXTURES / "format3_tracker.json"
    certificate = load_certificate(path)
    assert certificate.to_dict() == json.loads(path.read_text())
    assert certificate.accuracy == {"x1": pytest.approx(5.6116e-4, rel=1e-4)}
    assert certificate.region.share == pytest.approx(0.9493, abs=1e-4)
    assert certificate.precision == "float" and len(certificate.moves) == 8
    tracker, inputs = Tracker(certificate), []
    memory = tracker.reset([0.1, 0])
    for command in 0.1, 0.101, 0.2:
        u, memory = tracker.step(memory, Sample(np.array([0.1]), command=np.array([command])))
        inputs.append(u[0])
    assert inputs == pytest.approx([0, 0.350521, 2.373719], abs=1e-6)
