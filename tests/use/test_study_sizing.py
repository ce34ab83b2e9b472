import numpy as np
import pytest
from study_designs import Wedge, scalar_plant

import pwactl
from pwactl.use.cli import main
from pwactl.use.study.sizing import with_input_limit

box = pwactl.Polytope.box


@pytest.mark.parametrize("start", [0.03, 2.2])
def test_it_brackets_the_limit_from_either_side(start):
    """The wedge's region ends at 0.9 of the limit."""
    found = pwactl.smallest_input_limit(scalar_plant(start), [[0.9], [-0.2]], method=[Wedge()])
    assert found.failed <= 1.0001 and 1 < found.limit <= 1.02 * found.failed
    assert found.certificate.system == scalar_plant(found.limit)
    assert found.certificate.region.contains([0.9])


def test_a_stable_plant_needs_no_input():
    found = pwactl.smallest_input_limit(
        scalar_plant(1, pole=-1), [0.5], method="paper", max_steps=1
    )
    assert found.failed is None and found.limit < 1e-3


def test_it_says_when_no_limit_gives_a_certificate():
    with pytest.raises(pwactl.SynthesisError, match=r"no input limit up to 0\.1024"):
        pwactl.smallest_input_limit(scalar_plant(1e-4), [1.0], method=[Wedge()])


def test_the_input_set_keeps_its_shape():
    diamond = pwactl.Polytope.from_vertices([[2, 0], [0, 1], [-1, 0], [0, -1]])
    system = pwactl.PWASystem([pwactl.Mode(np.eye(2), np.eye(2))], box([-1, -1], [1, 1]), diamond)
    assert np.ravel(with_input_limit(system, 6).inputs.bounds) == pytest.approx([-3, -3, 6, 3])
    held = scalar_plant(1).replace(inputs=box([-1.5], [-0.5]), set_point=[1], set_input=[-1])
    assert np.ravel(with_input_limit(held, 2).inputs.bounds) == pytest.approx([-3, 1])


@pytest.mark.parametrize(
    ("system", "states", "options", "message"),
    [
        (pwactl.load_problem("johansson_flower"), [0.1, 0.1], {}, "no input"),
        ("paper_umax1", [1, 1], {}, "expected a plant"),
        (scalar_plant(1), [], {}, "at least one state"),
        (scalar_plant(1), [0.5], {"tolerance": 0}, "tolerance"),
        (scalar_plant(1), [0.5], {"must_contain": [1]}, "must_contain"),
    ],
)
def test_bad_input_is_refused(system, states, options, message):
    with pytest.raises(pwactl.InputError, match=message):
        pwactl.smallest_input_limit(system, states, **options)


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scalar_plant(1).save("plant.json")
    return lambda words: main(["study", "plant.json", *words.split()])


@pytest.mark.slow
def test_the_command_sweeps(command, tmp_path, capsys):
    assert (
        command(
            "--input-limit 0.5,1 --decay-rate 0.1 --effort 0.1 --workers 1 -o s --plot s/share.png"
        )
        == 0
    )
    assert "0 of 2 rows reused" in capsys.readouterr().out
    assert (tmp_path / "s" / "share.png").read_bytes().startswith(b"\x89PNG")
    rows = np.genfromtxt("s/table.csv", delimiter=",", names=True, usecols=(0, 4, 6))
    assert (rows["verified_rate"] >= 0.1).all()
    assert rows["share"] == pytest.approx(rows["input_limit"] / 2, rel=0.2)


@pytest.mark.slow
def test_the_command_searches(command, capsys):
    assert command("--smallest-input-limit --must-contain -0.7 --effort 0.1 -o found.json") == 0
    limit = pwactl.ClosedLoopCertificate.load("found.json").system.inputs.bounds[1][0]
    assert f"smallest input limit: {limit:.6g}" in capsys.readouterr().out
    assert 0.7 < limit < 0.8


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "nothing to sweep"),
        ("--method auto,fast", "method"),
        ("--input-limit 1 --must-contain 1,1", "must_contain"),
        ("--input-limit 1 --plot figure.xyz", "figure.xyz"),
        ("--smallest-input-limit", "--must-contain"),
        ("--smallest-input-limit --must-contain 1 --decay-rate 1,2", "one value"),
    ],
)
def test_the_command_refuses_bad_input(command, words, message, capsys):
    assert command(words) == 2
    assert message in capsys.readouterr().err
