import copy
import json
import pickle
import subprocess
import sys

import numpy as np
import pytest
from proof_designs import DIAMOND, box, contracting, gauge, grid, layered
from scipy.linalg import expm

from pwactl import (
    Candidate,
    ClosedLoopCertificate,
    InputError,
    Mode,
    Polytope,
    PwactlError,
    PWASystem,
    Triangulation,
    VerificationError,
    certify,
    limits,
)
from pwactl.use.cli import main


@pytest.fixture(scope="module")
def certificate():
    """x1' = -x1 or -2 x1, and x2' = u = -3 x2, on the diamond."""
    modes = [
        Mode([[a, 0], [0, 0]], [[0], [1]], region=Polytope([[side, 0]], [0]))
        for a, side in ((-1, 1), (-2, -1))
    ]
    design = gauge(DIAMOND, -3 * DIAMOND.vertices[:, 1], decay_rate=1, level=1)
    notes = {"history": [{"step": np.int64(1), "cost": np.nan}]}
    return certify(PWASystem(modes, box(2), box(1, 3)), design, provenance=notes)


def test_what_it_reports_in_closed_form(certificate, second_opinion):
    region = certificate.region
    assert (region.volume, region.share, region.polygon.area) == pytest.approx((2, 0.125, 2))
    assert second_opinion(certificate) == pytest.approx(0.125)
    assert region.contains([[0.4, 0.5], [0.5, 0.5], [3, 0]]).tolist() == [True, False, False]
    assert region.boundary.shape == (4, 2, 2) and (np.abs(region.boundary).sum(axis=2) == 1).all()
    assert certificate.controller([0.1, 0.2]) == pytest.approx([-0.6])
    assert certificate.max_gain == pytest.approx(3)
    assert certificate.modes.tolist() == [1, 0, 0, 1]
    assert certificate.history == [{"step": 1, "cost": None}]
    assert certificate.decay_bound([0.5, 0], [0, 1]) == pytest.approx([0.5, 0.5 / np.e])
    assert np.isnan(certificate.decay_bound([[1, 0], [2, 2]], 1)).all()
    assert certificate.settling_bound() == pytest.approx(np.log(50))  # from x1 = -1 to -0.02
    assert certificate.settling_bound(band=0.6) == 0


def test_only_the_simplices_that_meet_the_region_are_kept():
    mesh = grid(3, 4)
    kept = certify(contracting(3), Candidate(mesh, np.abs(mesh.vertices).sum(axis=1), level=0.3))
    assert len(kept.mesh.simplices) == 24 and kept.verify()
    points = kept.region.sample(4000, seed=1)
    assert kept.region.contains(points).all() and (points == kept.region.sample(4000, seed=1)).all()
    assert (kept.lyapunov(points) < 0.15).mean() == pytest.approx(1 / 8, abs=0.02)


def test_shell_rates_are_true_and_close_where_the_rate_varies():
    # Beyond x = 1, V = x and V' = 2 V - 3.
    plant = PWASystem([Mode([[0]], [[1]])], box(1, 1.5), box(1, 2))
    mesh = Triangulation([[-1.5], [0], [1], [1.5]], [[0, 1], [1, 2], [2, 3]])
    found = certify(plant, Candidate(mesh, [1.5, 0, 1, 1.5], [2, 0, -1, 0], level=1.499))
    levels, rates = found.shells.levels, found.shells.rates
    truth = np.minimum(1, 3 / levels - 2)
    assert levels[-1] == 1.499 and (rates <= truth).all() and rates == pytest.approx(truth)
    true_time = np.log(0.5 / 0.001) / 2 + np.log(1 / 0.015)
    assert true_time < found.settling_bound() < 1.15 * true_time


def test_true_motions_keep_the_shells_and_the_settling_bound():
    A = np.array([[-1, 0.2, 0], [-0.2, -1, 0.1], [0, -0.1, -1.2]])
    found = certify(PWASystem([Mode(A)], box(3)), layered(3, 60))
    points = found.region.sample(3000)
    rates = -(found.lyapunov.gradient(points) * (points @ A.T)).sum(axis=1) / found.lyapunov(points)
    shell = np.searchsorted(found.shells.levels, found.lyapunov(points))
    assert (rates >= found.shells.rates[shell]).all()
    assert np.abs(points @ expm(A * found.settling_bound()).T).max() <= 0.02


def test_there_is_no_way_round_the_verifier(certificate):
    false = certificate.candidate.replace(decay_rate=1.5)
    with pytest.raises(VerificationError, match="condition 4") as caught:
        ClosedLoopCertificate(certificate.system, false)
    assert not caught.value.verdict
    with pytest.raises(VerificationError):
        ClosedLoopCertificate.from_dict(certificate.to_dict() | {"level": 1.5})
    level = b"G" + np.array(1.0, ">f8").tobytes()
    with pytest.raises(VerificationError):
        pickle.loads(
            pickle.dumps(certificate).replace(level, b"G" + np.array(2.0, ">f8").tobytes())
        )
    for part in certificate, certificate.candidate, certificate.region:
        with pytest.raises(AttributeError):
            part.level = 2
    with pytest.raises(AttributeError):
        certificate.__init__(certificate.system, certificate.candidate)
    for array in certificate.modes, certificate.controller.values, certificate.candidate.lyapunov:
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1
    certificate.provenance.clear()
    assert certificate.history


def test_stored_modes_are_checked(certificate):
    with pytest.raises(VerificationError, match="mode's region"):
        ClosedLoopCertificate.from_dict(certificate.to_dict() | {"modes": [1, 0, 1, 1]})


def test_another_plant_is_judged_by_its_own_modes(certificate):
    plant = certificate.system
    assert certificate.verify(plant.replace(modes=plant.modes[::-1]))
    assert not certificate.verify(plant.replace(inputs=box(1, 2.9)))


def test_saving_copying_and_pickling_change_nothing(certificate, tmp_path):
    certificate.save(tmp_path / "a.json")
    loaded = ClosedLoopCertificate.load(tmp_path / "a.json")
    for twin in loaded, copy.deepcopy(certificate), pickle.loads(pickle.dumps(certificate)):
        assert twin.to_dict() == certificate.to_dict()
        assert not twin.candidate.lyapunov.flags.writeable


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_a_file_that_matlab_saved_again(certificate, tmp_path, encoding):
    data = certificate.to_dict()
    data["control"] = np.ravel(data["control"]).tolist()
    data["simplices"] = np.array(data["simplices"], float).tolist()
    data["provenance"] = {"history": {"step": 1, "cost": []}}
    data["version"], data["Level"] = 1.0, data.pop("level")
    text = json.dumps(data, indent=1).replace("\n", "\r\n")
    (tmp_path / "a.json").write_text(text, encoding=encoding)
    loaded = ClosedLoopCertificate.load(tmp_path / "a.json")
    assert loaded.candidate.control.shape == (5, 1) and loaded.history == certificate.history


@pytest.mark.parametrize("control", [[], None, [[], [], []]])
def test_one_state_and_no_input_with_collapsed_tables(control):
    line = Candidate(Triangulation([[0], [1], [-1]], [[0, 1], [0, 2]]), [0, 1, 1])
    data = certify(contracting(1), line).to_dict() | {"vertices": [0, 1, -1], "control": control}
    assert ClosedLoopCertificate.from_dict(data).region.volume == pytest.approx(2)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": "other"}, "not a certificate"),
        ({"version": 4}, "version"),
        ({"levle": 1}, "did you mean 'level'"),
        ({"level": None}, "level: is missing"),
        ({"level": True}, "level"),
        ({"decay_rate": 0}, "decay_rate"),
        ({"modes": [0, 0, 0, 2]}, "modes"),
        ({"modes": [0, 0, 0.5, 1]}, "modes"),
        ({"simplices": [[0, 1, -1]] * 4}, "simplices"),
        ({"lyapunov": [0, 1, 1, 1, float("nan")]}, "lyapunov"),
        ({"control": None}, "control"),
        ({"system": "paper_umax1"}, "system"),
    ],
)
def test_a_malformed_file_names_the_field(certificate, change, cause):
    with pytest.raises(InputError, match=cause):
        ClosedLoopCertificate.from_dict(certificate.to_dict() | change)


def test_a_file_past_the_limit_is_refused(certificate, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SIMPLICES", 3)
    with pytest.raises(InputError, match="limit of 3"):
        ClosedLoopCertificate.from_dict(certificate.to_dict())


def test_damaged_data_raises_only_our_own_errors(certificate):
    random, refused = np.random.default_rng(0), 0
    junk = [
        None,
        "x",
        "1",
        [],
        {},
        [[]],
        [1, [2]],
        True,
        -1,
        3,
        0.5,
        1e308,
        5e-324,
        10**400,
        {"a": 1},
    ]
    for _ in range(400):
        data = certificate.to_dict()
        place, key = data, random.choice([key for key in data if key != "system"])
        while isinstance(place[key], list) and random.random() < 0.7:
            place, key = place[key], random.integers(len(place[key]))
        place[key] = junk[random.integers(len(junk))]
        try:
            ClosedLoopCertificate.from_dict(data)
        except PwactlError:
            refused += 1
    assert refused > 300


def test_the_command_and_its_exit_status(certificate, tmp_path, capsys):
    good, bad, weak = (str(tmp_path / name) for name in ("good.json", "bad.json", "weak.json"))
    certificate.save(good)
    (tmp_path / "bad.json").write_text(json.dumps(certificate.to_dict() | {"decay_rate": 1.5}))
    certificate.system.replace(inputs=box(1, 1)).save(weak)
    assert main(["verify", good]) == 0 and "allowances" in capsys.readouterr().out
    assert main(["verify", bad, "--json"]) == 1
    printed = capsys.readouterr()
    assert "condition 4" in printed.err
    assert {tuple(one["point"]) for one in json.loads(printed.out)["violations"]} == {(-1, 0)}
    assert main(["verify", good, "--problem", weak]) == 1
    assert main(["verify", weak]) == 2 and "problem file" in capsys.readouterr().err


def test_the_command_loads_no_solver(certificate, tmp_path):
    certificate.save(tmp_path / "a.json")
    script = (
        "import sys; from pwactl.use.cli import main; "
        "main(['verify', 'a.json']); print(*sys.modules)"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    solvers = {"clarabel", "highspy", "picos", "daqp", "scipy.optimize", "pwactl.search"}
    assert run.stdout.startswith("valid") and not solvers & set(run.stdout.split())
