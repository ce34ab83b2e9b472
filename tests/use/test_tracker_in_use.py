import json
import re
from pathlib import Path

import control
import numpy as np
import pytest
from matplotlib.figure import Figure
from tracker_designs import MAX_BYTES, lag, tracker
from trackers_in_use import tank

import pwactl
from pwactl import Controller, InputError, Tracker, simulate
from pwactl.use.cli import main
from pwactl.use.summary import summary


class Integral(Controller):
    def reset(self, state):
        return 0.0

    def step(self, total, sample):
        total += 50 * sample.period * (sample.command[0] - 2 * sample.measured[0])
        return total, total


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tank().save("tank.json")
    tank().system.save("plant.json")
    return lambda words: main(words.split())


def axes():
    return Figure().add_subplot()


def lines_of(ax, label):
    return [line for line in ax.lines if line.get_label().lstrip("_") == label]


def test_the_summary_states_three_claims_and_rounds_them_safely():
    lines, holding = dict(summary(tank())), tank().holding
    assert lines["limits"].startswith("proven") and lines["holding"].startswith("proven")
    assert lines["arrival"].startswith("simulated, not proven")
    accuracy, near = map(float, re.findall(r"within ([\d.e-]+)", lines["holding"]))
    assert holding.accuracy[0] <= accuracy <= 1.001 * holding.accuracy[0]
    assert 0.999 * holding.neighbourhood[0] <= near <= holding.neighbourhood[0]
    assert "sample time exactly 0.02 s" in lines["loop"]
    assert "simulated, not proven" in tank()._repr_html_()


@pytest.mark.parametrize(("centre", "advice"), [(1, "widen the domain"), (0.999, "must_contain")])
def test_the_summary_says_if_a_start_from_zero_is_not_covered(centre, advice):
    plant = lag(centre, measurement_error=0.005)  # Its domain begins at centre - 1.
    design = pwactl.Synthesizer(plant, max_bytes=MAX_BYTES, effort=0.1).run()
    assert advice in dict(summary(design))["power-up"]


@pytest.mark.parametrize("name", ["lag", "offset"])
def test_it_says_nothing_of_a_zero_that_is_covered_or_outside_the_domain(name):
    assert "power-up" not in dict(summary(tracker(name)))


def test_verify(command, capsys):
    assert command("verify tank.json") == 0
    text = capsys.readouterr().out
    assert re.search(r"limits +proven.*holding +proven.*arrival +simulated", text, re.S)
    assert command("verify tank.json --json --problem plant.json") == 0
    data = json.loads(capsys.readouterr().out)
    assert data["kind"] == "tracker" and data["accuracy"] == tank().accuracy
    assert len(data["simulated_moves"]) == len(tank().moves)


def test_verify_gives_no_arrival_times_for_another_plant(command, capsys):
    tank().system.with_commands(volume=(-0.5, 0.5)).save("other.json")
    assert command("verify tank.json --problem other.json") == 0
    assert "no move was simulated" in capsys.readouterr().out


def test_it_follows_a_schedule_under_load_to_within_its_accuracy():
    run = simulate(tank(), [0], command={0: 1, 2: -0.5}, parameters={1: {"load": 0.2}})
    rise, loaded, fall = run.responses
    assert run.is_covered and run.keeps_limits and run.outcome == "settled"
    assert max(abs(one.final_error) for one in run.responses) < tank().accuracy["volume"]
    # Under the greatest flow, level = 2 (1 - exp(-t)), so no rise from 0.05 to 0.45 is quicker.
    assert 1 <= rise.rise_time / np.log(1.95 / 1.55) * 1.001 < 1.5
    # Nothing answers the load within one sample.
    assert loaded.dip < -0.9 * 2 * 0.2 * 0.02 and fall.command == -0.5
    columns = dict(run.columns())
    assert columns["volume"] == pytest.approx(2 * columns["level [m]"])
    assert set(columns["commanded volume"]) == {1, -0.5}


@pytest.mark.parametrize(
    "options",
    [
        {"parameters": {0.05: {"load": 0.21}}},
        {"parameters": {"leak": 1.01}},
        {"disturbance": {0.05: 0.01}},
        {"sample_time": 0.01},
    ],
)
def test_what_the_proof_does_not_cover(options):
    assert not simulate(tank(), [0], 0.1, **options).is_covered


def test_a_command_beyond_its_range_is_clipped_with_a_warning():
    with pytest.warns(UserWarning, match="clipped.*volume from -1 to 1"):
        run = simulate(tank(), [0], command=5)
    assert run.outcome == "settled" and set(run.commands[:, 0]) == {1}


def test_a_tracker_runs_alike_however_it_is_given():
    own = simulate(tank(), [0.2], 0.3)
    assert set(own.commands[:, 0]) == {0}
    for design in tank(), tank().filter, tank().system:
        same = simulate(design, [0.2], 0.3, controller=Tracker(tank()))
        assert np.array_equal(same.states, own.states) and same.is_covered


def test_another_controller_takes_its_place_behind_its_filter():
    options = {"controller": Integral(), "command": {"volume": 1.9}, "case": "worst"}
    assert not simulate(tank().system, [-0.9], 3, **options).keeps_limits
    run = simulate(tank(), [-0.9], 3, **options)
    assert run.keeps_limits and run.is_covered and run.states[:, 0].max() > 0.9


def test_what_needs_a_static_controller_says_what_to_do():
    with pytest.raises(InputError, match="with_commands"):
        pwactl.MinNormController(tank())


def test_pictures_show_the_command_the_limits_and_the_accuracy():
    run = simulate(tank(), [0], 1, command={0.1: 0.5}, parameters={0.6: {"load": 0.2}})
    ax = run.plot("outputs", ax=axes())
    assert {line.get_ydata()[0] for line in lines_of(ax, "limit")} == {-2, 2}
    assert set(lines_of(ax, "command")[0].get_ydata()) == {0, 0.5}
    assert lines_of(ax, "load step")[0].get_xdata()[0] == 0.6
    ax = run.plot("error", ax=axes())
    assert ax.patches[0].get_height() == pytest.approx(2 * tank().accuracy["volume"])
    assert abs(run.responses[-1].dip) < ax.get_ylim()[1] < 0.1
    assert run.plot("error", zoom=False, ax=axes()).get_ylim()[0] < -0.5


def test_an_inputs_picture_has_its_limits_at_each_state():
    limits = "abs(u1) <= 1, u1 + x1 <= 0.5"
    plant = pwactl.PWASystem(pwactl.Mode([[-1]], [[1]]), "abs(x1) <= 1", limits)
    run = simulate(plant, [-0.9], 2, controller=lambda x: 0.1)
    least, greatest = lines_of(run.plot("inputs", ax=axes()), "limit at that state")
    assert least.get_ydata() == pytest.approx(-1)
    assert greatest.get_ydata() == pytest.approx(np.minimum(1, 0.5 - run.states[:, 0]))
    for kind in "outputs", "error":
        with pytest.raises(InputError, match="follow no commands"):
            run.plot(kind, ax=axes())


def test_the_command_line_takes_commands_and_load_steps(command, capsys):
    steps = "--command 1 --command 1.5:volume=0 --parameter 0.8:load=0.2 --parameter 0.8:leak=1"
    assert command(f"simulate tank.json {steps} -o run.csv --plot run.png") == 0
    text, notes = capsys.readouterr()
    assert "From t = 0 s, volume moves to 1: rise time" in text and not notes
    assert "From t = 0.8 s, volume holds 1: dip -" in text and Path("run.png").exists()
    assert command("simulate tank.json --disturbance 0.1:level=0.5 --until 0.3 -o run.csv") == 0
    assert "nothing is proven" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("simulate tank.json", "--from: is needed"),
        ("simulate tank.json --command 1,2", "expected 1 number"),
        ("simulate tank.json --command level=1", "unknown name 'level'"),
        ("simulate tank.json --parameter 1:load=1 --parameter 1:load=2", "same time"),
        ("simulate tank.json --parameter 1:0.5", "NAME=NUMBER"),
        ("simulate tank.json --parameter load=0,5", "point for decimals"),
        ("simulate tank.json --from 0 --controller min-norm", "static controller"),
        ("synthesize plant.json --estimate-limit", "Leave out"),
    ],
)
def test_refusals(command, capsys, words, message):
    try:
        status = command(words)
    except SystemExit as refusal:
        status = refusal.code
    assert status == 2 and message in capsys.readouterr().err


def test_python_control_closes_the_loop_as_simulate_does():
    plant = tank().system.nominal()
    blocks = [pwactl.plant_io_system(plant, sample_time=0.02), pwactl.controller_io_system(tank())]
    assert blocks[1].input_labels == ["level", "volume_command"] and blocks[1].dt == 0.02
    loop = control.interconnect(blocks, inplist=["volume_command"], outlist=["volume"])
    times = 0.02 * np.arange(40)
    first = np.r_[0.1, np.zeros(loop.nstates - 1)]
    response = control.input_output_response(loop, times, -0.8, X0=first)
    run = simulate(tank(), [0.1], times[-1], command=-0.8, case="nominal", delay=0)
    assert response.outputs == pytest.approx(2 * run.at(times)[:, 0], abs=1e-7)


def test_arrays_hold_the_law_and_the_filter(tmp_path):
    pwactl.export_arrays(tank(), tmp_path / "tank.npz")
    arrays = np.load(tmp_path / "tank.npz")
    assert np.array_equal(arrays["tracker_gain"], tank().law.gain)
    assert np.array_equal(arrays["tracker_observer_gain"], tank().law.observer.gain)
    assert np.array_equal(arrays["upper"], tank().filter.upper.values)


@pytest.mark.slow
def test_the_reports_figures_are_those_of_a_run(command):
    assert command("report tank.json -o page.html") == 0
    page = Path("page.html").read_text()
    assert re.search("Limits: proven.*Holding: proven.*Arrival: simulated, not proven", page, re.S)
    assert "BROKEN" not in page and "not within the run" not in page
    options = {"case": "nominal", "running": True}
    move = simulate(tank(), [-0.5], command={0: -1, 1: 1}, **options).responses[-1]
    load = simulate(tank(), [0], parameters={1: {"load": 0.2}}, **options).responses[-1]
    rise_time = re.search(r"volume from -1 to 1</td><td>([\d.]+) s", page)[1]
    dip = re.search(r"load to 0.2</td><td>([\d.e-]+) in volume", page)[1]
    assert [float(rise_time), float(dip)] == pytest.approx([move.rise_time, load.dip], rel=0.01)


@pytest.mark.slow
def test_a_report_does_not_trust_the_recorded_moves(tmp_path):
    tracker = tank()
    moves = [tracker.moves[0]._replace(start=(1e9,), seconds=-1.0)]
    odd = pwactl.TrackerCertificate(tracker.filter, tracker.law, tracker.witness, moves)
    pwactl.write_report(odd, tmp_path / "page.html")
    assert "volume from -1 to 1</td>" in (tmp_path / "page.html").read_text()


@pytest.mark.slow
def test_with_no_stated_load_the_report_pushes_the_actuator_and_not_its_rate(tmp_path):
    plant = pwactl.PWASystem(
        pwactl.Mode([[-1]], [[1]]), "abs(x1) <= 1", "abs(u1) <= 2", loop={"sample_time": 0.05}
    )
    regulator = pwactl.Synthesizer(plant.with_commands(x1=0).with_rate_limit(10), effort=0.1).run()
    pwactl.write_report(regulator, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    dip = float(re.search(r"u1 \+0.2</td><td>([\d.e-]+) in x1", page)[1])
    assert 0.2 * (1 - np.exp(-0.05)) <= dip < 0.1  # Nothing answers it within one sample.
    assert "no move to make" in page and "not within the run" not in page


@pytest.mark.slow
def test_study_sweeps_the_accuracy(command, capsys):
    words = "--accuracy 0.0001,0.02 --effort 0.1 --workers 1 -o sweep --plot sweep/both.png"
    assert command(f"study plant.json {words}") == 0
    heading, tight, loose = (line.split() for line in capsys.readouterr().out.splitlines()[:3])
    row = dict(zip(heading, loose, strict=True))
    assert "accuracy_out_of_reach" in tight and float(row["proven_accuracy"]) <= 0.02
    # Under the greatest flow and the worst load, level' = 1.8 - level, from -0.5 to 0.48.
    assert float(row["slowest_move"]) > np.log(2.3 / 1.32) - 0.02 > float(row["quickest_move"])


@pytest.mark.parametrize("name", ["tank", "motor"])
def test_after_any_readings_pythons_input_is_finite_and_within_its_range(name):
    certificate = tank() if name == "tank" else tracker(name)
    python, random = pwactl.Tracker(certificate), np.random.default_rng(0)
    memories, largest = python.reset_batch(certificate.region.sample(30)), np.finfo(float).max
    least, most = certificate.system.limits.input_bounds
    for _ in range(12):
        readings = random.choice([np.nan, np.inf, largest, -largest, 1e300, 0.1], (30, 1))
        inputs, memories = python.step_batch(memories, pwactl.Sample(readings))
        assert ((least <= inputs) & (inputs <= most)).all()


def test_verify_fails_if_more_accuracy_is_asked_for_than_is_proven(command, capsys):
    [(name, proven)] = tank().accuracy.items()
    tank().system.replace(accuracy=proven).save("met.json")
    tank().system.replace(accuracy=0.99 * proven).save("finer.json")
    assert command("verify tank.json --problem met.json") == 0
    assert command("verify tank.json --problem finer.json") == 1
    assert re.search(f"accuracy: .*{name} within", capsys.readouterr().err)
    data = tank().to_dict()
    data["system"]["accuracy"] = {name: 0.99 * proven}
    Path("asks.json").write_text(json.dumps(data))
    assert command("verify asks.json --json") == 1
    answer = json.loads(capsys.readouterr().out)
    assert not answer["ok"] and answer["unproven_accuracy"] == [name]
    pwactl.load_certificate("asks.json").filter.save("filter.json")
    assert command("verify filter.json") == 0
    assert re.search("accuracy +is asked for, and not proven", capsys.readouterr().out)


def test_what_has_no_command_is_bounded_round_the_set_point():
    certificate = tracker("motor")
    asked = certificate.system.replace(accuracy={"x1": 1, "x2": 1}).accuracy
    position, speed = certificate.final_errors(asked)
    assert position == certificate.accuracy["x1"]
    assert certificate.holding.neighbourhood[1] < speed < 0.2


def test_its_history_has_no_decay_rate(tmp_path):
    data = tank().to_dict()
    data["provenance"] = {"history": [{"phase": "start", "share": 0.5, "decay_rate": 0.123}]}
    certificate = pwactl.TrackerCertificate.from_dict(data)
    for design in certificate, certificate.filter:
        with pytest.raises(pwactl.InputError, match="quantity"):
            design.plot("history", ax=axes(), quantity="decay_rate")
    pwactl.write_report(certificate.filter, tmp_path / "page.html")
    history = (tmp_path / "page.html").read_text().split("<h2>History")[1]
    assert "50.00%" in history and "decay rate" not in history


def test_another_plant_must_leave_room_for_the_same_precision():
    certificate = pwactl.TrackerCertificate.from_dict(
        tank().to_dict() | {"accuracy": {"volume": 1}}
    )
    noise = certificate.filter.state_error - 1e-10  # Only a double's rounding fits in the rest.
    noisier = certificate.system.with_loop(measurement_error=noise)
    assert certificate.precision == "float" and certificate.filter.verify(noisier)
    assert "covered only in double" in str(certificate.verify(noisier))
