from pathlib import Path

import numpy as np
import pytest
from loop_designs import diamond
from proof_designs import DIAMOND, contracting, gauge

from pwactl import MinNormController, Mode, certify
from pwactl.use.cli import main
from pwactl.use.plots import files


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    diamond().save("diamond.json")
    certify(contracting(), gauge(DIAMOND)).save("free.json")
    return lambda words: main(["simulate", *words.split()])


def test_the_rows_go_to_a_file_under_the_documented_header(command, tmp_path, capsys):
    assert command("diamond.json --from -0.4,0.3 --until 2 -o run.csv") == 0
    header, *lines = (tmp_path / "run.csv").read_text().splitlines()
    assert header == "t,x1,x2,u1,u2,V"
    expected = [2, *np.exp(-1) * np.array([-0.4, 0.3, 0.6, -0.15, 0.7])]
    assert np.loadtxt(lines, delimiter=",")[-1] == pytest.approx(expected, abs=1e-4)
    assert "had not settled" in capsys.readouterr().out


def test_without_a_file_they_go_to_standard_output(command, capsys):
    assert command("free.json --from 0.5,0") == 0
    output = capsys.readouterr()
    assert output.out.startswith("t,x1,x2,V\n0.0,0.5,0.0,0.5\n")
    assert f"settled at t = {np.log(25):.4g}" in output.err


def test_it_says_where_a_run_came_to_rest(command, capsys):
    shifted = contracting().replace(modes=[Mode(-np.eye(2), e=[0.25, 0])], set_point=[0.25, 0])
    shifted.save("shifted.json")
    assert command("free.json --from 0.5,0 --problem shifted.json -o run.csv") == 0
    assert "rest away from the set point, at x1 = 0.25, x2 = 0." in capsys.readouterr().out


def test_min_norm_and_sampling(command, capsys):
    words = "diamond.json --from 0.4,0.4 --until 0.3 --controller min-norm --sample-time 1"
    assert command(words + " --delay 0.1") == 0
    rows = np.loadtxt(capsys.readouterr().out.splitlines()[1:], delimiter=",")
    held = MinNormController(diamond())([0.4, 0.4])
    assert rows[:, 3:5] == pytest.approx(np.outer(rows[:, 0] >= 0.1, held))


def test_an_exit_from_the_domain_fails_and_keeps_the_old_file(command, tmp_path, capsys):
    (tmp_path / "run.csv").write_text("old")
    assert command("diamond.json --from 1.9,0 -o run.csv") == 1
    errors = capsys.readouterr().err
    assert "outside the region" in errors and "left the domain" in errors
    assert (tmp_path / "run.csv").read_text() == "old"


def test_a_plot_has_a_panel_for_each_signal_in_its_own_units(command, monkeypatch, capsys):
    plant = contracting().replace(state_units=["m", "m/s"], time_unit="min")
    certify(plant, gauge(DIAMOND)).save("units.json")
    assert command("units.json --from 0.5,0 --plot run.png") == 0
    assert Path("run.png").read_bytes().startswith(b"\x89PNG")
    assert f"settled at t = {np.log(25):.4g} min." in capsys.readouterr().err
    figures = []
    monkeypatch.setattr(files, "write_figure", lambda figure, _: figures.append(figure))
    assert command("diamond.json --from -0.4,0.3 --until 1 --plot run.png") == 0
    starts = {ax.get_ylabel(): ax.lines[0].get_ydata()[0] for ax in figures[0].axes}
    assert starts == pytest.approx({"x1": -0.4, "x2": 0.3, "u1": 0.6, "u2": -0.15})


@pytest.mark.parametrize(("is_terminal", "has_rows"), [(True, False), (False, True)])
def test_a_plot_spares_a_terminal_the_rows(command, monkeypatch, capsys, is_terminal, has_rows):
    monkeypatch.setattr("sys.stdout.isatty", lambda: is_terminal)
    assert command("free.json --from 0.5,0 --plot run.png") == 0
    output = capsys.readouterr()
    assert bool(output.out) == has_rows and "settled at" in output.err


def test_a_state_with_spaces_gets_a_hint(command, capsys):
    with pytest.raises(SystemExit, match="2"):
        command("diamond.json --from 0.5 -0.2")
    assert "with commas" in capsys.readouterr().err


def test_another_plant(command, capsys):
    contracting().replace(modes=[Mode(-2 * np.eye(2))]).save("faster.json")
    assert command("free.json --from 0.5,0 --problem faster.json") == 0
    assert f"settled at t = {np.log(25) / 2:.4g}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("diamond.json --from 1", "--from: the plant has 2 state"),
        ("diamond.json --from 9,0", "outside the plant's domain"),
        ("diamond.json --from 0,0 -o nowhere/run.csv", "does not exist"),
        ("diamond.json --from 0,0 -o diamond.json", "the rows are CSV"),
        ("diamond.json --from 0,0 --plot run.csv", "ends in .png"),
        ("free.json --from 0,0 --controller min-norm", "no input"),
        ("missing.json --from 0,0", "missing.json"),
    ],
)
def test_bad_input_has_status_2(command, capsys, words, message):
    assert command(words) == 2
    assert message in capsys.readouterr().err
