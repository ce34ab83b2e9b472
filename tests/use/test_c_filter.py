"""A safety filter's C: against Python's filter, in a closed loop, and with any arguments."""

import re
import subprocess
from fractions import Fraction

import numpy as np
import pytest
from firmware_programs import Firmware, firmware_by_name
from linear_filters import LOOP, PLANTS, filter_for, lag, linear_filter, motor
from scipy.linalg import expm
from tools import needs
from tracker_designs import sensing

import pwactl
from pwactl import FilterCertificate, InputError, SafetyFilter, Sample
from pwactl.proof.bounds.precision import PRECISIONS
from pwactl.use.c_export.kept import sent_states
from pwactl.use.cli import main

pytestmark = needs("gcc")
INSIDE, OUTSIDE, NOT_FINITE = range(3)
H = LOOP["sample_time"]
exact = np.frompyfunc(Fraction, 1, 1)
THREE_STATES = ("jerk", "encoder and rate", "encoder and integral")
NAMES = [pytest.param(name, marks=[pytest.mark.slow] * (name in THREE_STATES)) for name in PLANTS]
SAMPLED = NAMES[1:]


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    return firmware_by_name(linear_filter, tmp_path_factory)


def input_ends(system):
    """Those of u. With a rate limit it is a state, and has a state's allowance and one rounding."""
    sent = sent_states(system)
    return (1 + 2e-7) * system.limits.box[:, sent] if sent else system.limits.input_bounds


def as_floats(values):
    return np.asarray(values, np.float32).astype(float)


@pytest.mark.parametrize(("precision", "tolerance"), [("float", 2e-4), ("double", 1e-11)])
@pytest.mark.parametrize("name", ["ideal", "noisy", "encoder", "diamond"])
def test_it_agrees_with_the_filter_in_python(name, precision, tolerance, compiled):
    certificate, code = linear_filter(name), compiled(name, precision)
    system, random = certificate.system, np.random.default_rng(0)
    offsets = certificate.region.sample(600) - certificate.centre
    x = as_floats(certificate.centre + offsets * np.resize([1, 1, 1.5], (600, 1)))
    python = SafetyFilter(certificate)
    memories, statuses = python.reset_batch(x), code.reset(x)
    assert (statuses == INSIDE).tolist() == certificate.measured_start_region.contains(x).tolist()
    for _ in range(10):
        y = as_floats(x @ sensing(system)[0].T)
        wanted = as_floats(random.uniform(-0.6, 0.6, (600, system.n_inputs)))
        expected, memories = python.step_batch(memories, Sample(y, period=H, command=wanted))
        assert np.abs(code.step(y, wanted) - expected).max() < tolerance
        assert np.abs(code.x - memories["state"]).max() < tolerance
        assert ((code.statuses == INSIDE) == memories["inside"]).mean() > 0.995
    assert 0.5 < memories["inside"].mean() < 0.95


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("name", NAMES)
def test_the_self_test_passes(name, precision, compiled):
    assert compiled(name, precision).self_test() == 0


@pytest.mark.parametrize(
    ("name", "sound", "damaged"),
    [
        ("noisy", "found[UPPER + i]", "1"),
        ("noisy", "all_finite &=", "all_finite |="),
        ("encoder", "observer_predict(corrected, inputs,", "observer_predict(corrected, wanted,"),
        ("diamond", "if (!is_past) return;", "if (is_past) return;"),
        ("integral", "product(PERIOD, rate));", "product(-PERIOD, rate));"),
        ("rate", "#define PERIOD R(", "#define PERIOD 2 * R("),
    ],
)
def test_the_self_test_notices_damage(name, sound, damaged, tmp_path):
    export = pwactl.export_c(linear_filter(name), tmp_path)
    source = export.files[1].read_text()
    assert sound in source
    export.files[1].write_text(source.replace(sound, damaged))
    assert Firmware(export).self_test() > 0


@pytest.mark.parametrize("precision", PRECISIONS)
def test_a_safe_input_passes_to_the_last_bit_and_any_other_is_flagged(precision, compiled):
    certificate, code = linear_filter("noisy"), compiled("noisy", precision)
    x = as_floats(certificate.region.sample(3000))
    lower, upper = certificate.lower(x), certificate.upper(x)
    shares = np.resize([-3, -1e-3, 1e-3, 0.4, 0.999, 1.001, 3], (len(x), 1))
    wanted = as_floats(lower + shares * (upper - lower))
    code.reset(x)
    u, is_safe = code.step(x, wanted), (shares > 0) & (shares < 1)
    assert (u == wanted)[is_safe].all()
    assert (code.changed == (shares < 0).astype(int) - (shares > 1)).all()
    assert np.abs(u - wanted.clip(lower, upper)).max() < 1e-5


@pytest.mark.parametrize("precision", PRECISIONS)
def test_limits_on_several_inputs_hold_exactly(precision, compiled):
    certificate, code = linear_filter("diamond"), compiled("diamond", precision)
    x, plain = certificate.region.sample(1500), certificate.system.inputs
    code.reset(x)
    u = code.step(x, np.random.default_rng(0).uniform(-1, 1, x.shape))
    assert (exact(u) @ exact(plain.A.T) <= exact(plain.b)).all()
    assert ((u @ plain.A.T - plain.b).max(axis=1) > -1e-5).mean() > 0.1
    assert ((certificate.lower(x) - 1e-5 < u) & (u < certificate.upper(x) + 1e-5)).all()


def test_the_fallback_keeps_a_joint_limit_at_its_own_state(compiled):
    code, x = compiled("noisy"), [[3, 3.2], [3, -3.2], [3, 50]]
    code.reset(x)
    u = code.step(x, [[1], [-1], [1]])
    assert u[:, 0] == pytest.approx([-0.7, 0.7, -1])  # abs(u1 + 0.5 * x2) <= 0.9, then the box
    assert (code.statuses == OUTSIDE).all()


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("name", NAMES)
def test_whatever_it_is_given_the_input_is_finite_and_within_its_range(name, precision, compiled):
    certificate, code = linear_filter(name), compiled(name, precision)
    system, random, kind = certificate.system, np.random.default_rng(0), np.finfo(code.dtype)
    odd = [np.nan, np.inf, -np.inf, kind.max, -kind.max, 1e30, kind.smallest_subnormal, -0.0, 40]

    def spoilt(values):
        return np.where(random.random(values.shape) < 0.3, random.choice(odd, values.shape), values)

    x, (least, most) = certificate.region.sample(500), input_ends(system)
    first = spoilt(x)
    assert ((code.reset(first) == NOT_FINITE) == ~np.isfinite(first).all(axis=1)).all()
    for _ in range(40):
        y = spoilt(x @ sensing(system)[0].T)
        u = code.step(y, spoilt(random.uniform(least, most, (len(x), len(least)))))
        assert ((least <= u) & (u <= most)).all() and np.isfinite(code.x).all()
        assert ((code.statuses == NOT_FINITE) == ~np.isfinite(y).all(axis=1)).all()


def test_a_command_that_is_not_finite_gives_way_to_the_last_that_was(compiled):
    code, x = compiled("noisy"), [[3, 0]]
    code.reset(x)
    commands = [np.nan, 2**-7, np.inf, -np.inf, np.nan, -(2**-8), np.nan]
    given = [code.step(x, [[one]]).item() for one in commands]
    assert given == [0, *[2**-7] * 4, *[-(2**-8)] * 2]
    assert code.statuses == INSIDE and not code.changed.any()


def test_a_lost_reading_gives_way_to_the_last_or_to_the_prediction(compiled):
    plain, observed = compiled("noisy"), compiled("encoder", "double")
    plain.reset([[3.125, 0.0625]])
    plain.step([[np.nan, 0.125]], [[0]])
    assert plain.x.tolist() == [[3.125, 0.125]]
    observed.reset([[3, 0.1]])
    observed.step([[3]], [[0]])
    observed.step([[np.nan]], [[0]])
    assert observed.x[0] == pytest.approx([3 + 0.1 * H, 0.1 * (1 - 2 * H)], abs=3e-4)
    assert observed.x[0, 0] == pytest.approx(3 + 0.1 * H, abs=2e-6)


@pytest.mark.parametrize("name", ["noisy", "encoder"])
def test_python_treats_lost_readings_as_the_c_does(name, compiled):
    certificate, code = linear_filter(name), compiled(name, "double")
    python, random = SafetyFilter(certificate), np.random.default_rng(0)
    x = certificate.region.sample(50)
    code.reset(x)
    memories, y = python.reset_batch(x), x @ sensing(certificate.system)[0].T
    for _ in range(5):
        lost = random.choice([np.nan, np.inf, -np.inf], y.shape)
        readings, wanted = np.where(random.random(y.shape) < 0.5, lost, y), np.full((50, 1), 9.0)
        inputs, memories = python.step_batch(memories, Sample(readings, command=wanted))
        assert inputs == pytest.approx(code.step(readings, wanted), abs=1e-6)
        assert memories["state"] == pytest.approx(code.x, abs=1e-6)


def test_an_integral_is_summed_in_the_c(compiled):
    certificate, code = linear_filter("integral"), compiled("integral", "double")
    code.reset([[3, 0.01]])
    for _ in range(50):
        code.step([[3.125]], [[0]])
    factor = certificate.system.kept.rates[1, 0]
    assert factor and code.x[0] == pytest.approx([3.125, 0.01 + 50 * H * factor * 0.125])


def test_a_rate_limited_command_is_reached_exactly_if_it_may_be_and_else_flagged(compiled):
    code, x = compiled("rate"), [[3, 0]] * 3
    code.reset(x)
    u = code.step([[3]] * 3, [[2**-16], [0.5], [-np.finfo("f").max]])
    assert u[0] == 2**-16 and code.changed[:, 0].tolist() == [0, -1, 1]
    assert u[1:, 0] == pytest.approx([0.02 * H, -0.02 * H], rel=1e-3)  # the interval at the centre
    assert (code.x[:, 1:] == u).all()


def held(system, seconds):
    """The exact step of the plant's own states, by (x - set point, u, w), with u and w held."""
    own, m, sent = ~system.kept.is_kept, system.n_inputs, sent_states(system)
    a, b = system.jacobians(system.set_point, system.set_input)
    n = own.sum()
    by_w = np.eye(n)[:, [n - m]]  # It is added to the equation of u1.
    rates = np.c_[a[own][:, own], (a[:, sent] if sent else b)[own], by_w]
    return expm(seconds * np.vstack([rates, np.zeros((m + 1, n + m + 1))]))[:n]


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("name", SAMPLED)
def test_a_loop_round_the_c_stays_in_the_region_whatever_is_wanted(name, precision, compiled):
    certificate, code = linear_filter(name), compiled(name, precision)
    system, random = certificate.system, np.random.default_rng(0)
    own, (sensors, noise), sent = ~system.kept.is_kept, sensing(system), sent_states(system)
    starts = certificate.region.sample(3000)
    starts = starts[code.reset(starts) == INSIDE]
    x = starts[np.argsort(certificate.lyapunov(starts))[-60:]]  # those nearest to the border
    code.reset(x)
    before, after = held(system, LOOP["delay"]), held(system, H - LOOP["delay"])
    u = x[:, sent] if sent else np.zeros((len(x), system.n_inputs))
    states, inputs, errors = [], [], []
    for step in range(1500):
        if step % 500 == 0:
            wanted = random.choice([-1e6, -1, 1, 1e6, np.nan], u.shape)
            w = random.choice([-0.01, 0.01], (len(x), 1))
        y = x @ sensors.T + noise * random.choice([-1, 1], (len(x), len(noise)))
        last, u = u, code.step(y, wanted)
        states.append(x.copy()), inputs.append(u), errors.append(np.abs(code.x - x)[:, own])
        offsets = np.c_[(x - system.set_point)[:, own], last, w] @ before.T
        x[:, own] = system.set_point[own] + np.c_[offsets, u, w] @ after.T
        x[:, ~own] = code.x[:, ~own]
    assert (np.vstack(errors) <= certificate.state_error[own]).all()
    states, inputs = np.vstack(states[::5]), np.vstack(inputs[::5])
    assert certificate.region.contains(states).all() and code.changed.any()
    assert sent or (system.limits.input_excess(states, inputs) <= 0).all()


@pytest.mark.parametrize(
    ("name", "told"),
    [
        ("ideal", ["THIS CODE IS NOT PROVEN", "no margin"]),
        ("noisy", ["sample time at most 0.002", "y[1] at most 0.002", "w from -0.01 to 0.01"]),
        ("encoder", ["sample time exactly 0.002", "estimate's error x[0]", "READINGS 1"]),
        ("integral", ["sample time exactly", "x[1] is where this code starts its sum"]),
        ("rate", ["each step does", "the rates of the commands"]),
    ],
)
def test_the_header_states_the_assumptions(name, told, tmp_path):
    export = pwactl.export_c(linear_filter(name), tmp_path)
    header = " ".join(export.files[0].read_text().replace("\n *", " ").split())
    assert [text for text in told if text not in header] == []
    assert export.proven is (None if name == "ideal" else linear_filter(name))
    assert f"MAX_OPERATIONS {export.operations} " in header


def test_a_filter_with_no_room_for_rounding_is_refused(tmp_path):
    roomy = linear_filter("noisy")
    tight = FilterCertificate(roomy.system, roomy.candidate)
    with pytest.raises(InputError, match="proof does not cover this filter in float"):
        pwactl.export_c(tight, tmp_path / "c", precision="float")
    assert not (tmp_path / "c").exists()


@pytest.mark.parametrize("text", ["*/ evil(); /*", "*??/\n/ evil();\\\n#error é $prefix ${tables}"])
def test_hostile_names_stay_in_comments(text, tmp_path):
    texts = {"name": text, "time_unit": text, "input_units": [text], "state_units": [text, text]}
    plants = motor(sensors={"x1": 1e-5}), lag(**LOOP)
    first, second = (
        one.replace(**texts | {"state_units": [text] * one.n_states}) for one in plants
    )
    second = second.replace(state_names=["*/ evil"], input_names=["evil /*"]).with_rate_limit(2)
    for prefix, system in ("filter", first), ("kept", second):
        export = pwactl.export_c(filter_for(system), tmp_path / prefix, prefix=prefix)
        assert "evil" in export.files[0].read_text("utf-8") and Firmware(export).self_test() == 0
        code = subprocess.check_output(["gcc", "-std=c99", "-E", export.files[1]])
        assert f"{prefix}_step".encode() in code and b"evil" not in code


@pytest.mark.parametrize("name", ["encoder", "diamond", "rate"])
def test_no_prefix_can_make_a_public_name_that_the_source_has_for_itself(name, tmp_path):
    files = pwactl.export_c(linear_filter(name), tmp_path, prefix="own").files
    words = set(re.findall(r"(?<!-)\b\w+", "".join(path.read_text() for path in files)))
    public = {word for word in words if word.lower().startswith("own_")}
    endings = tuple(word.removeprefix("own").removeprefix("OWN") for word in public)
    assert {"_step", "_state", "_INPUTS"} < set(endings)
    assert [word for word in words - public if word.endswith(endings)] == []


def test_the_command_exports_a_filter_s_file(tmp_path, capsys):
    linear_filter("encoder").save(path := tmp_path / "filter.json")
    assert main(["export", str(path), "--c", str(tmp_path), "--precision", "float"]) == 0
    assert "operations for a call" in capsys.readouterr().out
    sources = ["controller.c", "controller_test.c"]
    subprocess.run(["gcc", "-DCONTROLLER_TEST_MAIN", *sources], cwd=tmp_path, check=True)
    assert subprocess.check_output([tmp_path / "a.out"]).startswith(b"0 of")


def constant_bytes(folder):
    subprocess.run(["gcc", "-O2", "-c", "controller.c"], cwd=folder, check=True)
    sections = subprocess.check_output(["size", "-A", "controller.o"], cwd=folder, text=True)
    assert not re.search(r"^\.(data|bss)\S* +[1-9]", sections, re.M)  # no global variable
    return sum(map(int, re.findall(r"^\.rodata\S* +(\d+)", sections, re.M)))


@needs("size")
@pytest.mark.slow
@pytest.mark.parametrize("name", ["encoder", "diamond", "integral", "rate"])
def test_a_design_keeps_max_bytes_in_the_object_file(name, tmp_path):
    found = pwactl.Synthesizer(PLANTS[name](), filter=True, max_bytes=4000, effort=0.2).run()
    export = pwactl.export_c(found, tmp_path, precision="float")
    assert 1000 < export.table_bytes <= constant_bytes(tmp_path) <= 4000
    assert export.operations <= 400 and Firmware(export).self_test() == 0
