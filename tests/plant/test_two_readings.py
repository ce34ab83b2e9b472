"""Text with two readings is refused. A stored certificate keeps the one that it proved."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from pwactl import ClosedLoopCertificate, InputError, Mode, NonlinearSystem, load_problem
from pwactl.plant.io.migration import with_one_reading
from pwactl.use.cli import main

STORED = Path(__file__).parents[1] / "fixtures" / "format2_two_readings.json"
BOX = "abs(x1) <= 2, abs(x2) <= 2"
LINEAR = {"domain": BOX, "inputs": "abs(u1) <= 1", "modes": [{"A": "[0 1; 0 0]", "B": [0, 1]}]}


def with_rate(text):
    return {"domain": BOX, "dynamics": ["-x1", f"x2*({text})"], "parameters": {"e1": 3}}


def with_limit(text):
    return LINEAR | {"inputs": ["abs(u1) <= 9", text]}


@pytest.mark.parametrize(
    "sign", ["+-", "-+", "+/-", "+ / -", "-/+", "±", "∓", "+ -", "- +", "+\u2212", "\uff0b\uff0d"]
)
@pytest.mark.parametrize(
    "changes",
    [
        {"modes": None, "dynamics": ["x2", "(1 @ 0.5)*x1 + u1"]},
        {"modes": [{"dynamics": ["x2", "(1 @ 0.5)*x1 + u1"]}]},
        {"modes": [{"A": [[0, 1], ["1 @ 0.5", 0]], "B": [0, 1]}]},
        {"modes": [{"A": "[0 1; 1 @ 0.5 0]", "B": [0, 1]}]},
        {"modes": [{"A": "[0 1; 0 0]", "B": [0, 1], "region": "x1 <= 3 @ 0.5"}]},
        {"modes": [{"A": "[0 1; 0 0]", "B": [0, 1], "inputs": "u1 <= 1 @ 0.1"}]},
        {"inputs": "abs(u1) <= 1 @ 0.1"},
        {"inputs": {"lower": -1, "upper": "1 @ 0.1"}},
        {"domain": "abs(x1) <= 2 @ 0.1, abs(x2) <= 2"},
        {"loop": {"sample_time": "0.1 @ 0.01"}},
    ],
)
def test_a_tolerance_is_never_a_subtraction(changes, sign):
    text = json.dumps(LINEAR | changes)
    assert load_problem(json.loads(re.sub(r" @ [\d.]+", "", text))).n_states == 2
    with pytest.raises(InputError):
        load_problem(json.loads(text.replace("@", sign)))


def test_an_output_takes_no_tolerance():
    with pytest.raises(InputError, match="may be a tolerance: a range goes under 'parameters'"):
        load_problem(LINEAR).with_integral_action("(1 +- 0.1)*x1", 1)


@pytest.mark.parametrize(
    ("text", "cause", "value"),  # the value that Python gives the text where x1 = -1.5
    [
        ("1 +- 0.25", "may be a tolerance", 0.75),
        ("1+-0.25*x1", "may be a tolerance", 1.375),
        ("2*+-3", "may be a tolerance", -6),
        ("1 +0.5/-0.25", "may be a tolerance", -1),
        ("e1 + 0.5/-0.25", "may be a tolerance", 1),
        ("1 +0.5 -0.25", "may be a tolerance", 1.25),
        ("1\u20133", "may be a range", -2),
        ("2^3^2", "MATLAB", 512),
        ("4^-1^2 + 2^1^3", "MATLAB", 2.25),
        ("9^1/2", "may be a root", 4.5),
        ("4^-1/2", "may be a root", 0.125),
        ("0x1 + 0b11", "not decimal", 4),
        ("2e1", "e1 is a name", 20),
        ("min(x1 + 0,5, 0)", "'0,5' is ambiguous", -1.5),
        ("clip(-1, 1, x1)", "quantity first", -1.5),
    ],
)
def test_an_expression_is_refused_and_a_stored_one_keeps_its_value(text, cause, value):
    with pytest.raises(InputError, match=rf"dynamics\[1\].*{cause}"):
        load_problem(with_rate(text))
    data, [sentence] = with_one_reading(with_rate(text))
    assert text in sentence
    assert load_problem(data).velocity([-1.5, 1], [])[1] == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "cause", "meant"),
    [
        ("u1 <= +-1 + 2", "may be a tolerance", "u1 <= 1"),
        ("2 >= u1 + x1 <= 1", "chains both", "u1 + x1 <= 2, u1 + x1 <= 1"),
        ("-1 <= u1 + 0,5*u1 <= 1", "'0,5' is ambiguous", "-1 <= u1, 5*u1 <= 1"),
        ("u1 <= 1 -u1 <= 2", "start of another", "2*u1 <= 1, -u1 <= 1"),
        ("u1 <= 1 - u1 <= 2", "start of another", "2*u1 <= 1, -u1 <= 1"),
        ("-1 <= u1\n-2*u1 - x1 <= 2", "start of another", "u1 + x1 <= 1, -u1 - x1 <= 2"),
    ],
)
def test_an_inequality_is_refused_and_a_stored_one_keeps_its_set(text, cause, meant):
    with pytest.raises(InputError, match=f"inputs: .*{cause}"):
        load_problem(with_limit(text))
    stored, expected = with_one_reading(with_limit(text))[0], with_limit(meant)
    ours, theirs = (load_problem(data).limits.rows for data in (stored, expected))
    for field in ("by_state", "by_input", "bounds"):
        assert np.array_equal(getattr(ours, field), getattr(theirs, field))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + -0.5*x1 - -1 - +2", 0.75),
        ("-x1^2 + (2^3)^2 + 2^(1^2)", 63.75),
        ("2**3**2", 512),
        ("3/2*x1 + x1^2/2 + 4^(1/2)", 0.875),
        ("1e-1 + 2e+1 + 2e2 + 1_000", 1220.1),
        ("max(0,2*x1) + sat(x1,0,5) + max(x1, 0, 1)", 1),
        ("3 \u2013 1 + log(exp(2))", 4),
    ],
)
def test_an_expression_with_one_reading_is_taken(text, value):
    assert load_problem(with_rate(text)).velocity([-1.5, 1], [])[1] == pytest.approx(value)
    assert with_one_reading(with_rate(text)) == (with_rate(text), ())


@pytest.mark.parametrize(
    "text",
    [
        "0<=x1<=1,0<=x2<=1",
        "0 <= x1, x1 <= 1, x2 >= 0, x2 <= 1",
        "0 <= 1 - x1 <= 1 and 0 <= x2 <= 1",
        "(0 <= x1 <= 1) && 0 <= 2*x2 -x2 <= 1",
        "0 \u2264 x\u2081 \u2264 sqrt(4)/2,\n 0 <= x2 <= \u03c0/pi",
    ],
)
def test_an_inequality_with_one_reading_is_taken(text):
    assert np.array_equal(load_problem(LINEAR | {"domain": text}).domain.bounds, [[0, 0], [1, 1]])


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("1/2x1", "write a product with '*'"),
        ("4.7u", "without a unit or a prefix"),
        ("e1(x1 + 1)", "write the product with '*'"),
        ("10%", "as a fraction"),
        ("x1²", "x1^2"),
        ("½", "1/2"),
        ("sin(30°)", "30*pi/180"),
        ("|x1|", "abs(x1)"),
        ("log10(2)", "log(x1)/log(10)"),
        ("sind(x1)", "sin(x1*pi/180)"),
        ("e^x1", "exp(x1)"),
        ("1e - 3", "cannot be read"),
    ],
)
def test_a_refusal_says_how_to_write_it(text, advice):
    with pytest.raises(InputError, match=re.escape(advice)):
        load_problem(with_rate(text))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("-1 <= u1, u2 <= 1, abs(u1 - u2) <= 0.5", "both ends to both u1 and u2"),
        ("[abs(u1 - u2) <= 0.5, 1 > u1, u2 > -1]", "both ends to both u1 and u2"),
        ("abs(u1) <= 2, norm([u1 -u2]) <= 1", "may be two entries"),
    ],
)
def test_the_shorthand_of_papers_and_of_matlab_is_not_misread(text, cause, tmp_path):
    plant = f"domain: {BOX}\ndynamics: [u1, u2]\ninput_names: [u1, u2]\ninputs: "
    (path := tmp_path / "plant.yaml").write_text(plant + text)
    with pytest.raises(InputError, match=cause):
        load_problem(path)


def test_a_stored_pair_of_bounds_keeps_one_end_each():
    text = "-1 <= u1, u2 <= 1, abs(u1 - u2) <= 0.5"
    data, [_] = with_one_reading({"domain": BOX, "dynamics": ["u1", "u2"], "inputs": text})
    assert np.array_equal(load_problem(data).inputs.bounds, [[-1, -1.5], [1.5, 1]])


@pytest.mark.parametrize("text", ["sin(angle)", "sin(2*x1)", "tan(x2 - angle/2)"])
def test_an_angle_in_degrees_must_be_converted(text):
    data = {"states": ["angle", "x2"], "domain": "abs(angle) <= 1, abs(x2) <= 1"}
    data["dynamics"] = ["x2", text]
    in_degrees = data | {"state_units": ["deg", "deg/s"]}
    with pytest.raises(InputError, match=r"takes radians, and the unit of .* is the degree"):
        load_problem(in_degrees)
    stored, x = load_problem(with_one_reading(in_degrees)[0]), [0.3, 0.1]
    assert np.array_equal(stored.velocity(x, []), load_problem(data).velocity(x, []))
    converted = load_problem(in_degrees | {"dynamics": ["x2", "sin(angle*pi/180)"]})
    assert converted.velocity([30, 0], [])[1] == pytest.approx(0.5)


def test_signs_in_a_matrix_as_text():
    assert Mode("[1 + -2  3; 4 -5]").A.tolist() == [["1-2", 3], [4, -5]]
    with pytest.raises(InputError, match="'1e - 3' is ambiguous"):
        Mode("[1e - 3]")


def test_names_that_read_the_same_are_refused():
    with pytest.raises(InputError, match="two names read as"):
        load_problem(LINEAR | {"states": ["\xb5", "\u03bc"], "domain": "abs(\xb5) <= 1"})


@pytest.mark.parametrize(
    "line",
    [
        "loop: {measurement_error: [0,05]}",
        "loop: {measurement_error: '[0,05]'}",
        "inputs: [-1 <= u1 + 0,5*u1 <= 1]",
        "dynamics: [x2, u1 + min(x1 + 0,5, 0)]",
    ],
)
def test_yaml_does_not_hide_a_decimal_comma(line, tmp_path):
    lines = {"inputs": "inputs: [0<=u1<=1,0<=u1<=2]", "dynamics": "dynamics: [x2, u1+max(0,2*x1)]"}
    (path := tmp_path / "plant.yaml").write_text("\n".join([f"domain: {BOX}", *lines.values()]))
    assert isinstance(load_problem(path), NonlinearSystem)
    lines[line.partition(":")[0]] = line
    path.write_text("\n".join([f"domain: {BOX}", *lines.values()]))
    with pytest.raises(InputError, match=r"'0,0?5' is ambiguous"):
        load_problem(path)


@pytest.mark.parametrize(
    "words",
    [
        ["simulate", str(STORED), "--from", "0,05"],
        ["study", "pendulum_wall", "--sample-time", "0,01"],
        ["synthesize", "pendulum_wall", "--sample-time", "0.01+-0.001"],
    ],
)
def test_a_flag_takes_no_decimal_comma_or_tolerance(words, capsys):
    with pytest.raises(SystemExit):
        main(words)
    assert words[-1] in capsys.readouterr().err


def test_a_stored_certificate_keeps_its_claim_and_says_what_it_assumed(tmp_path, capsys):
    stored, certificate = json.loads(STORED.read_text()), ClosedLoopCertificate.load(STORED)
    assert certificate.region.share == pytest.approx(0.905979, abs=1e-6)
    assert certificate.system.inputs.bounds[1] == pytest.approx([0.9])
    assert certificate.system.velocity([1], [0]) == pytest.approx([0.5 + 0.01 + 0.1 - 0.1])
    certificate.save(again := tmp_path / "again.json")
    changed = {key for key, value in json.loads(again.read_text()).items() if value != stored[key]}
    assert changed == {"system", "provenance"}
    for path in STORED, again:
        assert main(["verify", str(path)]) == 0
        printed = " ".join(capsys.readouterr().out.split())
        assert printed.count('"abs(u1) <= 1 +- 0.1" was read as abs(u1) <= 1 - 0.1') == 1
    with pytest.raises(InputError, match="may be a tolerance"):
        load_problem(stored["system"])
