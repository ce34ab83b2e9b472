"""A tracker's C: against Python's tracker, in a closed loop, and with any arguments."""

import re
import subprocess

import numpy as np
import pytest
from firmware_programs import Firmware, firmware_by_name, run_calls
from holding_designs import flips
from tools import needs
from tracker_designs import MAX_BYTES, STORED, closed_loop, sensing, tracker

import pwactl
from pwactl import InputError, Sample, Tracker, TrackerCertificate
from pwactl.proof.bounds.precision import PRECISIONS
from pwactl.use.cli import main

pytestmark = needs("gcc")
INSIDE, OUTSIDE, NOT_FINITE = range(3)
M4 = "arm-none-eabi-gcc -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16"


def slow(*names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


NAMES = ["motor", *slow("offset", "rate", "integral", "pair")]


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    return firmware_by_name(tracker, tmp_path_factory)


def some_commands(plant, random, runs, beyond=0.0):
    lower, upper = plant.commands.lower, plant.commands.upper
    return lower + (upper - lower) * random.uniform(-beyond, 1 + beyond, (runs, len(lower)))


@pytest.mark.parametrize(("precision", "tolerance"), [("float", 2e-3), ("double", 1e-10)])
@pytest.mark.parametrize("name", ["motor", *slow("pair")])
def test_it_agrees_with_the_tracker_in_python(name, precision, tolerance, compiled):
    certificate, code, random = tracker(name), compiled(name, precision), np.random.default_rng(0)
    plant, python, starts = certificate.system, Tracker(certificate), certificate.region.sample(200)
    commands = some_commands(plant, random, (steps := 120) // 20 * 200, 0.3).reshape(6, 200, -1)
    commands[random.random(commands.shape) < 0.2] = np.nan
    commands, load = commands.repeat(20, axis=0), np.full(200, 0.1)
    states, inputs = closed_loop(plant, code, 0.9 * starts, [(one, load, 1) for one in commands])
    memories, (sensors, noise) = python.reset_batch(states[0]), sensing(plant)
    for k in range(steps):
        sample = Sample(states[k] @ sensors.T + noise, command=commands[k])
        expected, memories = python.step_batch(memories, sample)
        assert np.abs(inputs[k] - expected).max() < tolerance
        # On recorded readings the controller alone may be unstable, so tell it the C's inputs.
        gap = inputs[k] - expected
        memories["own_prediction"] += gap @ certificate.law.observer.by_input.T


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("name", NAMES)
def test_the_self_test_passes(name, precision, compiled):
    assert compiled(name, precision).self_test() == 0


@pytest.mark.parametrize(
    ("sound", "damaged"),
    [
        ("clipped(command[i], least, greatest)", "command[i] + 0 * (least + greatest)"),
        ("    return cut;", "    return 0 * cut;"),
        ("state->applied, state->applied, state->own", "state->wanted, state->wanted, state->own"),
    ],
)
def test_the_self_test_notices_damage(sound, damaged, tmp_path):
    export = pwactl.export_c(tracker("motor"), tmp_path)
    source = export.files[1].read_text()
    assert sound in source
    export.files[1].write_text(source.replace(sound, damaged))
    assert Firmware(export).self_test() > 0


def test_a_command_is_clipped_and_one_that_is_not_finite_gives_way_to_the_last(compiled):
    code, x = compiled("motor"), [[0.59, 0]] * 2
    given = [np.nan, 0.591, np.inf, 7, -np.inf, np.nan, -3e38, 0.5]
    meant = [0, 0.591, 0.591, 0.6, 0.6, 0.6, -0.6, 0.5]
    code.reset(x)
    inputs = np.array(
        [code.step([[0.59]] * 2, np.c_[list(pair)]) for pair in zip(given, meant, strict=True)]
    )
    assert (inputs[:, 0] == inputs[:, 1]).all() and len(np.unique(inputs)) == len(given)
    assert (code.statuses == INSIDE).all()


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("name", NAMES)
def test_after_any_arguments_the_input_is_finite_and_within_its_range(name, precision, compiled):
    plant, code, random = tracker(name).system, compiled(name, precision), np.random.default_rng(0)
    kind, x = np.finfo(code.dtype), tracker(name).region.sample(300)
    odd = [np.nan, np.inf, -np.inf, kind.max, -kind.max, 1e30, kind.smallest_subnormal, 40]

    def spoilt(values):
        return np.where(random.random(values.shape) < 0.3, random.choice(odd, values.shape), values)

    code.reset(spoilt(x))
    for _ in range(40):
        y = spoilt(x @ sensing(plant)[0].T)
        u = code.step(y, spoilt(some_commands(plant, random, len(x))))
        assert (np.abs(u) <= (1.5000003 if name == "rate" else plant.limits.input_bounds[1])).all()
        assert ((code.statuses == NOT_FINITE) == ~np.isfinite(y).all(axis=1)).all()


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("name", NAMES)
def test_a_loop_round_the_c_keeps_its_limits_and_then_its_accuracy(name, precision, compiled):
    certificate, code, random = tracker(name), compiled(name, precision), np.random.default_rng(0)
    plant, starts = certificate.system, certificate.region.sample(2000)
    starts = starts[code.reset(starts) == INSIDE]
    starts = starts[np.argsort(certificate.lyapunov(starts))[-40:]]  # those nearest to the border
    noise, loads = flips(random, 40, len(sensing(plant)[1])), flips(random, 40, 1)
    last, load = some_commands(plant, random, 40), random.choice([-0.1, 0.1], 40)

    def schedule():
        for k in range(6000 if name == "integral" else 1800):  # A large integral unwinds slowly.
            if k % 100 == 0:
                wild = some_commands(plant, random, 40, beyond=1)
            yield (wild, 0.1 * loads(k), noise(k)) if k < 600 else (last, load, noise(k))

    states, inputs = closed_loop(plant, code, starts, schedule())
    assert certificate.region.contains(np.vstack(states[::3])).all()
    if name == "rate":
        assert 5.9 < np.abs(np.diff(inputs, axis=0)).max() / plant.loop.sample_time <= 6.0001
    else:
        assert (plant.limits.input_excess(np.vstack(states), np.vstack(inputs)) <= 0).all()
    errors = np.abs(plant.commands(states[-300:]) - last).max(axis=(0, 1))
    assert (errors <= certificate.holding.accuracy).all()
    assert name == "offset" or (certificate.holding.accuracy <= 10 * errors).all()


@pytest.mark.parametrize(("precision", "roundings"), [("float", 1e-7), ("double", 1e-15)])
@pytest.mark.parametrize("name", ["motor", *slow("offset", "pair")])
def test_with_no_noise_only_the_rounding_is_left(name, precision, roundings, compiled):
    certificate, code, random = tracker(name), compiled(name, precision), np.random.default_rng(0)
    plant, bound = certificate.system, certificate.holding_in(precision).without_noise
    commands, load = some_commands(plant, random, 40), random.uniform(-0.1, 0.1, 40)
    starts = np.tile(plant.set_point, (40, 1))
    states, _ = closed_loop(plant, code, starts, [(commands, load, 0)] * 1500)
    assert (np.abs(plant.commands(states[-300:]) - commands) <= bound).all()
    assert (bound < 3000 * roundings * plant.limits.reach[0]).all()


@pytest.mark.slow
def test_a_state_too_far_from_0_for_a_float_is_proven_and_exported_in_double(tmp_path, compiled):
    certificate, commands = tracker("far"), np.array([[10_000.0], [10_000.7]])
    assert certificate.precision == "double" and certificate.accuracy["x1"] < 1e-7
    with pytest.raises(InputError, match=r"precision: .* float"):
        pwactl.export_c(certificate, tmp_path, precision="float")
    with pytest.raises(InputError, match="precision: expected 'double', got 'float'"):
        certificate.holding_in("float")
    schedule = [(commands, np.full(2, 0.1), 0)] * 1000
    states, _ = closed_loop(certificate.system, compiled("far", "double"), commands[::-1], schedule)
    assert np.abs(states[-1] - commands).max() <= certificate.accuracy["x1"]


@pytest.mark.slow
def test_an_integral_is_summed_in_the_c(compiled):
    code = compiled("integral", "double")
    code.reset([[0, 0.01]])
    for _ in range(10):
        code.step([[0.125]], [[0]])
    assert code.x[0] == pytest.approx([0.125, 0.01 + 10 * 0.02 * 0.125])


@pytest.mark.parametrize(
    ("command", "precision"),
    [
        ("gcc -fsanitize=address,undefined -fno-sanitize-recover=all", "float"),
        ("g++ -std=c++11 -pedantic -O2 -ffast-math -fsingle-precision-constant", "double"),
        ("clang -std=c99 -pedantic -Ofast", "float"),
        (f"{M4} -std=c99 -pedantic -Wdouble-promotion -Ofast -flto", "float"),
        ("avr-gcc -mmcu=atmega2560 -std=c99 -Os -ffast-math", "float"),
    ],
)
@pytest.mark.parametrize("name", ["motor", *slow("rate", "pair")])
def test_each_build_gives_the_bits_of_a_plain_one(name, command, precision, tmp_path):
    certificate, random = tracker(name), np.random.default_rng(0)
    export, plant = pwactl.export_c(certificate, tmp_path, precision=precision), certificate.system
    rows = []  # each a reset or a step, then x or y, then the command
    for x in certificate.region.sample(10):
        commands = some_commands(plant, random, 6, beyond=0.2)
        commands[3] = random.choice([np.nan, np.inf, 3e38])
        rows.append(np.c_[np.arange(6) > 0, np.tile(x, (6, 1)), commands])
    rows = np.vstack(rows).astype(PRECISIONS[precision].dtype)
    plain, other = (
        run_calls(export, rows, plant.n_inputs, one) for one in ("gcc -std=c99 -pedantic", command)
    )
    assert other.failures == 0 and (other.statuses == plain.statuses).all()
    assert (other.inputs == plain.inputs).all() and len(np.unique(plain.inputs)) > 20


def header_of(certificate, folder, **options):
    text = pwactl.export_c(certificate, folder, **options).files[0].read_text("utf-8")
    return " ".join(text.replace("\n *", " ").split())


def test_the_header_states_the_three_parts_of_the_claim(tmp_path):
    header = header_of(certificate := tracker("motor"), tmp_path, precision="float")
    limits, holding, arrival = re.split(r"\d\. [A-Z]+: (?:NOT )?PROVEN", header)[1:]
    assert "sample time exactly 0.02" in limits and "every sequence of commands" in limits
    stated = float(re.search(r"accuracy command\[0\] \+- (\S+)", holding)[1])
    assert certificate.accuracy["x1"] <= stated <= 1.001 * certificate.accuracy["x1"]
    stated = float(re.search(r"neighbourhood x\[0\] \+- (\S+)", holding)[1])
    assert 0 < stated <= certificate.holding.neighbourhood[0]
    assert "only simulated" in arrival and "from [-0.6] to [0.6] in" in arrival
    assert "3. ARRIVAL: NOT PROVEN" in header and "clipped to [-0.6, 0.6]" in header
    untried = TrackerCertificate(certificate.filter, certificate.law, certificate.witness)
    assert "simulated" not in header_of(untried, tmp_path)


def test_any_prefix_serves_and_names_stay_in_comments(tmp_path):
    data, text = tracker("motor").to_dict(), "*/ evil(); /*"
    data["system"] |= {"name": text, "time_unit": text, "state_units": [text, text]}
    export = pwactl.export_c(TrackerCertificate.from_dict(data), tmp_path, prefix="tracker")
    assert Firmware(export).self_test() == 0
    assert b"evil" not in subprocess.check_output(["gcc", "-E", export.files[1]])
    words = set(re.findall(r"(?<!-)\b\w+", export.files[1].read_text()))
    endings = "_state", "_reset", "_step", "_STATES", "_READINGS", "_COMMANDS", "_INPUTS"
    assert {word.split("_")[0] for word in words if word.endswith(endings)} == {"tracker"}


@needs("size")
@pytest.mark.parametrize("name", NAMES)
def test_all_the_tables_together_keep_max_bytes(name, tmp_path):
    export = pwactl.export_c(tracker(name), tmp_path, precision="float")
    subprocess.run(["gcc", "-O2", "-c", "controller.c"], cwd=tmp_path, check=True)
    sections = subprocess.check_output(["size", "-A", "controller.o"], cwd=tmp_path, text=True)
    assert not re.search(r"^\.(data|bss)\S* +[1-9]", sections, re.M)  # no global variable
    constant = sum(map(int, re.findall(r"^\.rodata\S* +(\d+)", sections, re.M)))
    assert export.table_bytes <= constant <= MAX_BYTES and export.operations <= 1000


def test_the_command_exports_a_tracker_s_file(tmp_path, capsys):
    assert main(["export", str(STORED), "--c", str(tmp_path), "--precision", "float"]) == 0
    assert "operations for a call" in capsys.readouterr().out
    sources = ["controller.c", "controller_test.c"]
    subprocess.run(["gcc", "-DCONTROLLER_TEST_MAIN", *sources], cwd=tmp_path, check=True)
    assert subprocess.check_output([tmp_path / "a.out"]).startswith(b"0 of")
