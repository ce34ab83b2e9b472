import json
from importlib.resources import files

import pytest
from second_checker import checked_share

from pwactl import ClosedLoopCertificate, load_problem
from pwactl.use.cli import main


def synthesize(*words):
    return main(["synthesize", *map(str, words)])


@pytest.mark.slow
def test_writes_a_certificate_a_figure_and_a_summary(tmp_path, capsys):
    output, figure = tmp_path / "c.json", tmp_path / "c.png"
    assert synthesize("double_integrator", "-o", output, "--plot", figure, "--estimate-limit") == 0
    text, certificate = capsys.readouterr().out, ClosedLoopCertificate.load(output)
    assert f"share {certificate.region.share:.4f}" in text
    assert "share 0.7854" in text  # the ellipse inscribed in the box
    assert f"{len(certificate.mesh.simplices):,} simplices" in text
    assert all(word in text for word in ("decay rate", "settling time", "an estimate"))
    assert figure.read_bytes().startswith(b"\x89PNG")
    assert main(["verify", str(output), "--problem", "double_integrator"]) == 0


def test_options_reach_the_search(tmp_path):
    output = tmp_path / "c.json"
    options = "--decay-rate 0.3 --must-contain -2,0.5 --must-contain 1,-0.5 --max-simplices 150"
    assert synthesize("double_integrator", "-o", output, "--effort", 0.1, *options.split()) == 0
    certificate = ClosedLoopCertificate.load(output)
    assert certificate.decay_rate >= 0.3 and len(certificate.mesh.simplices) <= 150
    assert certificate.region.contains([[-2, 0.5], [1, -0.5]]).all()


def test_gain_and_start(tmp_path):
    first, second = tmp_path / "first.json", tmp_path / "second.json"
    assert synthesize("astrom_scalar", "--gain", "-3", "-o", first) == 0
    assert ClosedLoopCertificate.load(first).controller([0.1]) == pytest.approx(-0.3)
    assert synthesize("astrom_scalar", "--start", first, "-o", second) == 0
    assert ClosedLoopCertificate.load(second).history[0]["phase"] == "start"


@pytest.mark.parametrize(
    ("case", "options"),
    [("paper_umax2", []), ("paper_umax1", ["--decay-rate", 1.0]), ("johansson_flower", [])],
)
@pytest.mark.slow
def test_papers_method_passes_the_second_checker(case, options, tmp_path):
    output = tmp_path / "c.json"
    assert synthesize(case, "--method", "paper", "-o", output, *options) == 0
    problem = json.loads((files("pwactl.plant") / "examples" / f"{case}.json").read_text())
    assert checked_share(json.loads(output.read_text()) | {"system": problem}) > 0.5


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        (["sliding_trap"], 1, "not stabilizable"),
        (["astrom_scalar", "--must-contain", "1.5"], 1, "of the way"),
        (["astrom_scalar", "--must-contain", "1,2"], 2, "must_contain"),
        (["astrom_scalar", "--plot", "figure.xyz"], 2, "xyz"),
        (["astrom_scalar", "--max-simplices", "0"], 2, "max_simplices"),
        (["no_such_plant"], 2, "no_such_plant"),
    ],
)
def test_failure_names_its_cause_and_keeps_the_old_file(words, status, cause, tmp_path, capsys):
    output = tmp_path / "c.json"
    output.write_text("old")
    assert synthesize(*words, "-o", output) == status
    assert cause in capsys.readouterr().err and output.read_text() == "old"


def test_the_problem_is_not_overwritten(tmp_path):
    problem = tmp_path / "plant.json"
    load_problem("astrom_scalar").save(problem)
    assert synthesize(problem, "-o", problem) == 2
    assert load_problem(problem) == load_problem("astrom_scalar")
