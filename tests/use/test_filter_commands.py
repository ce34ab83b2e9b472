import json
import re
from pathlib import Path

import numpy as np
import pytest
from filters_in_use import carriage, rail
from loop_designs import diamond
from matplotlib.figure import Figure

import pwactl
from pwactl.proof.kernel import conditions
from pwactl.use.cli import main
from pwactl.use.summary import summary


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rail().save("rail.json")
    rail().system.save("plant.json")
    return lambda words: main(words.split())


def axes():
    return Figure().add_subplot()


def test_the_summary_says_what_passes_and_what_is_covered():
    ideal, real = dict(summary(rail())), dict(summary(carriage()))
    # The interval loses 3 (|x| - 0.5) of its 2, for |x| from 0.5 to 0.99.
    assert f"{1 - 1.5 * 0.49**2 / 2 / 0.99:.0%}" in ideal["passes"]
    assert ideal["margin"].startswith("none")
    assert {"start region", "observer", "ranges"} <= real.keys()
    assert "sensors that read counts to within 0.5" in real["loop"]


def test_verify_checks_once(command, monkeypatch, capsys):
    carriage().save("carriage.json")
    calls, check = [], conditions.check
    monkeypatch.setattr(conditions, "check", lambda *given: calls.append(1) or check(*given))
    assert command("verify carriage.json") == 0 and len(calls) == 1
    text = capsys.readouterr().out
    assert "whatever inputs are wanted" in text and "start region" in text and "observer" in text


def test_verify_judges_a_filter_against_another_plant(command, capsys):
    assert command("verify rail.json --json --problem plant.json") == 0
    assert json.loads(capsys.readouterr().out)["kind"] == "filter"
    rail().system.with_loop(sample_time=1).save("slow.json")
    assert command("verify rail.json --json --problem slow.json") == 1
    assert json.loads(capsys.readouterr().out)["violations"]
    rail().system.replace(inputs="-1 <= u1 <= 0.9999").save("weak.json")
    assert command("verify rail.json --json --problem weak.json") == 1
    assert "clips to its own plant's input limits" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "end"),
    [("--command 1 --until 5", 5 / 6), ("--command 0.2 --command 1:0", 0.2), ("--gain -1", 0)],
)
def test_simulate_takes_wanted_inputs(command, words, end):
    start = 0.5 if "gain" in words else 0
    assert command(f"simulate rail.json --from {start} {words} -o run.csv") == 0
    assert np.loadtxt("run.csv", delimiter=",", skiprows=1)[-1, 1] == pytest.approx(end, abs=1e-3)


def test_by_default_simulate_pushes_against_the_limits(command, capsys):
    assert command("simulate rail.json --from 0 -o run.csv --plot run.png") == 0
    assert "The filter acted" in capsys.readouterr().out and Path("run.png").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("simulate rail.json --from 0 --controller min-norm", "Give --gain or --command"),
        ("simulate rail.json --from 0 --gain 1,2", "--gain: expected 1 row"),
        ("simulate rail.json --from 0 --gain 1 --command 1", "choose one"),
        ("simulate rail.json --from 0 --command 1 --command 2", "same time"),
        ("simulate diamond.json --from 0,0 --gain 1,1", "behind a filter"),
        ("simulate diamond.json --from 0,0 --command 1,1", "takes none"),
        ("synthesize plant.json --filter --estimate-limit", "Leave out"),
    ],
)
def test_refusals(command, capsys, words, message):
    diamond().save("diamond.json")
    assert command(words) == 2 and message in capsys.readouterr().err


def test_the_picture_of_an_interval_on_a_line_has_its_area():
    (patch,) = rail().plot(ax=axes()).collections
    x, y = patch.get_paths()[0].vertices.T
    area = abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
    assert area == pytest.approx(4 * 0.99 - 3 * 0.49**2)


def test_a_runs_picture_shows_the_wanted_input_and_when_the_filter_acted():
    ax = pwactl.simulate(rail(), [0], 2, command=1).plot("inputs", ax=axes())
    (wanted,) = (line for line in ax.lines if line.get_label() == "wanted")
    assert set(wanted.get_ydata()) == {1}
    times = ax.collections[0].get_paths()[0].vertices[:, 0]
    assert (times.min(), times.max()) == pytest.approx((0.5, 2), abs=0.02)


def test_pictures_that_need_a_filter_or_a_controller_say_so():
    with pytest.raises(pwactl.InputError, match="no safety filter"):
        pwactl.simulate(diamond(), [0.1, 0], 0.1).plot("correction", ax=axes())
    with pytest.raises(pwactl.InputError, match="depends on the controller"):
        rail().plot("region", flow=True, ax=axes())


def test_arrays_hold_the_interval_and_the_observer(tmp_path):
    pwactl.export_arrays(carriage(), tmp_path / "filter.npz")
    arrays = np.load(tmp_path / "filter.npz")
    assert np.array_equal(arrays["upper"], carriage().upper.values)
    assert np.array_equal(arrays["observer_gain"], carriage().observer.gain)


def test_a_notebook_shows_what_passes():
    assert "inputs unchanged" in rail()._repr_html_()


@pytest.mark.slow
def test_the_report_states_the_filters_claim(command):
    carriage().save("carriage.json")
    for name in "rail", "carriage":
        assert command(f"report {name}.json -o page.html") == 0
        page = Path("page.html").read_text()
        assert "Verified." in page and "whatever inputs are wanted" in page
        assert "BROKEN" not in page and "converges" not in page
        assert ("observer" in page) == (name == "carriage")
    share = float(re.search(r"from ([\d.]+)% of the admissible", page)[1]) / 100
    assert carriage().start_region.share - 1e-4 < share <= carriage().start_region.share


@pytest.mark.slow
def test_synthesize_and_study_design_filters(command, capsys):
    assert command("synthesize plant.json --filter --effort 0.1 --plot filter.png") == 0
    assert "margin         none" in capsys.readouterr().out
    words = "--filter --sample-time 0.01,0.2 --effort 0.1 --workers 1 -o sweep"
    assert command(f"study plant.json {words}") == 0
    heading, fast, slow = (line.split() for line in capsys.readouterr().out.splitlines()[:3])
    column = heading.index("inputs_passed")
    assert float(fast[column]) > float(slow[column]) and "settling_bound" not in heading
