"""Whatever the compiler and its flags, the header's bound holds or the build stops."""

import re
import subprocess
from fractions import Fraction
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from c_programs import build, run
from proof_designs import fan, ring
from tools import needs

import pwactl
from pwactl import Candidate, Mode, Polytope, PWASystem, Triangulation
from pwactl.proof.bounds.precision import PRECISIONS
from pwactl.proof.covered import input_rounding

# Each is almost half way between two floats, so the second term of x - set_point counts.
CENTRE = np.array([64.0000037, -8.00000046])
SET_INPUT = np.array([0, 0.7])  # The float nearest to 0.7 is outside the limits.
LIMITS = "abs(u1) <= 1, 0.7 <= u2 <= 1, u1 <= 6 + 3*(x1 - 64) + 3*(x2 + 8)"
pytestmark = needs("gcc")
exact = np.frompyfunc(Fraction, 1, 1)


@cache
def design(sides=12, sign=1, **loop):
    """A fan round ``CENTRE``, on a plant so stable that the inputs may bend in every simplex."""
    mesh = fan(ring(sides))
    z, B = mesh.vertices, 0.01 * np.eye(2)
    control = np.c_[sign * np.sin(2 * z[:, 0]), 0.7 + 0.29 * z[:, 1] ** 2]
    plant = PWASystem(
        [Mode(-np.eye(2), B, CENTRE - B @ SET_INPUT)],
        Polytope.box(CENTRE - 2, CENTRE + 2),
        LIMITS,
        set_point=CENTRE,
        set_input=SET_INPUT,
        loop=loop,
    )
    moved = Triangulation(CENTRE + z, mesh.simplices)
    return pwactl.certify(plant, Candidate(moved, np.arange(sides + 1) > 0, control))


def trial(certificate, precision, count):
    """States to try: exact points of the region, far ones, and four that are not finite."""
    dtype, random = PRECISIONS[precision].dtype, np.random.default_rng(1)
    corners = random.choice(certificate.mesh.simplices, count)
    shares = random.integers(1, 2**30, corners.shape) * (random.random(corners.shape) < 0.8)
    shares = shares + (corners == 0) * 2**26  # Some are on edges, and none on the border.
    weights = exact(shares.astype(object)) / shares.sum(axis=1, keepdims=True).astype(object)
    points, inputs = (
        (weights[:, :, None] * exact(table[corners])).sum(axis=1)
        for table in (certificate.mesh.vertices, certificate.controller.values)
    )
    far = CENTRE + np.vstack([size * ring(8) for size in (1.5, 40, float(np.finfo(dtype).max))])
    broken = [[np.nan, 0], [64, -np.nan], [np.inf, -8], [64, -np.inf]]
    return np.vstack([points.astype(float), far, broken]).astype(dtype), inputs


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    """By precision: a proven export, states, the exact inputs, and a plain build's answers."""

    @cache
    def case(precision):
        folder, certificate = tmp_path_factory.mktemp(precision), design(sample_time=0.01)
        export = pwactl.export_c(certificate, folder, precision=precision)
        stated = re.findall(r"within (\S+) of the exact", export.files[0].read_text())
        states, inputs = trial(certificate, precision, 300)
        (plain,) = run(folder, [export], states, 2, "gcc -std=c99 -pedantic -O0")
        bound = np.array(stated, float)
        return SimpleNamespace(
            export=export, states=states, inputs=inputs, bound=bound, plain=plain
        )

    return case


def check(answers, inputs, bound):
    count = len(inputs)
    assert answers.statuses.tolist() == [0] * count + [1] * 24 + [2] * 4
    u = answers.inputs.astype(float)
    assert (np.abs(exact(u[:count]) - inputs) <= bound).all()
    assert ((u >= [-1, 0.7]) & (u <= 1)).all()
    assert np.abs(u[-4:] - SET_INPUT).max() < 1e-7
    assert answers.failures == 0


def check_build(case, folder, command, prelude=None):
    """The bound holds. What is more, each answer is that of the plain build, to the last bit."""
    (answers,) = run(folder, [case.export], case.states, 2, command, prelude)
    check(answers, case.inputs, case.bound)
    assert (answers.inputs == case.plain.inputs).all()


def x86_with(feature):
    macros = subprocess.check_output(["gcc", "-march=native", "-dM", "-E", "-"], input=b"")
    if f"__{feature}__".encode() not in macros:
        pytest.skip(f"needs an x86 with {feature}")


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize(
    "command",
    [
        "gcc -O2 -funsafe-math-optimizations -fsingle-precision-constant -fshort-enums",
        "gcc -Ofast -flto -funsigned-char",  # Linking so also flushes subnormals to zero.
        "g++ -std=c++11 -pedantic -O1 -ffast-math -fsingle-precision-constant",
        "g++ -O1 -frounding-math",
        "clang -O2 -funsafe-math-optimizations",
        "clang -O2 -fno-honor-nans -fno-honor-infinities",
        "clang++ -Ofast",
        "clang -O2 -ffast-math -fgnuc-version=0",  # As a compiler with no inline assembly.
    ],
)
def test_on_this_machine(command, precision, cases, tmp_path):
    check_build(cases(precision), tmp_path, command)


@pytest.mark.parametrize(
    ("command", "precision"),
    [
        ("gcc -Ofast -mfma -ffp-contract=fast -mrecip=all", "float"),
        ("gcc -O2 -mfma -ffp-contract=fast", "double"),
        ("clang -Ofast -mfma -ffp-contract=fast -mrecip=all", "float"),
        ("gcc -Ofast -mfpmath=387", "float"),
        ("gcc -std=c99 -O1 -mfpmath=387", "float"),
    ],
)
def test_fused_estimated_and_extended_arithmetic(command, precision, cases, tmp_path):
    x86_with("FMA")
    check_build(cases(precision), tmp_path, command)


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("compiler", ["gcc", "g++"])
def test_included_after_a_pragma(compiler, precision, cases, tmp_path):
    prelude = '#pragma GCC optimize("Ofast")\n#define INPUT 0'
    check_build(cases(precision), tmp_path, f"{compiler} -O1", prelude)


def test_an_included_source_leaves_no_macro_of_its_own(cases):
    def macros(path):
        text = subprocess.check_output(["gcc", "-dM", "-E", path], text=True)
        return set(re.findall(r"#define (\w+)", text))

    for path in cases("float").export.files[1:]:
        own = set(re.findall(r"#define (\w+)", path.read_text()))
        assert len(own) > 5 and not own & macros(path)


M4 = "-mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16"


@pytest.mark.parametrize(
    ("command", "precision"),
    [
        (f"arm-none-eabi-gcc {M4} -std=c99 -pedantic -Wdouble-promotion -Os", "float"),
        (f"arm-none-eabi-gcc {M4} -Ofast -flto", "float"),
        (f"arm-none-eabi-gcc {M4} -O2 -ffast-math -fsingle-precision-constant", "double"),
        ("arm-none-eabi-gcc -mcpu=cortex-m7 -mfloat-abi=hard -mfpu=fpv5-d16 -Ofast", "double"),
        ("arm-none-eabi-gcc -mcpu=cortex-m0 -Os -ffast-math", "float"),
    ],
)
def test_on_a_cortex_m(command, precision, cases, tmp_path):
    check_build(cases(precision), tmp_path, command)


@pytest.mark.parametrize(
    "command",
    [
        "avr-gcc -mmcu=atmega2560 -std=gnu99 -Os -funsafe-math-optimizations",
        "avr-gcc -mmcu=atmega328p -std=c99 -O2 -ffast-math",
        "avr-g++ -mmcu=atmega328p -std=gnu++11 -Os -flto -Wl,--gc-sections",
    ],
)
def test_on_an_avr(command, cases, tmp_path):
    check_build(cases("float"), tmp_path, command)


@pytest.fixture(scope="module")
def large_pair(tmp_path_factory):
    folder, designs = tmp_path_factory.mktemp("pair"), [design(1550, sign) for sign in (1, -1)]
    return designs, [
        pwactl.export_c(each, folder, prefix=prefix, precision="float")
        for each, prefix in zip(designs, ["left", "right"], strict=True)
    ]


@pytest.mark.parametrize(
    "compiler",
    ["avr-gcc -std=c99 -Os", "avr-g++ -std=gnu++11 -Os -flto -mrelax -Wl,--gc-sections"],
)
def test_two_large_exports_in_an_avrs_far_flash(compiler, large_pair, tmp_path):
    designs, exports = large_pair
    assert all(40_000 < export.table_bytes < 53_000 for export in exports)
    states, _ = trial(designs[0], "float", 40)
    answers = run(tmp_path, exports, states, 2, f"{compiler} -mmcu=atmega2560")
    for certificate, found in zip(designs, answers, strict=True):
        bound = input_rounding(certificate, PRECISIONS["float"])
        check(found, trial(certificate, "float", 40)[1], bound)
    sizes = subprocess.check_output(["avr-size", "program"], cwd=tmp_path, text=True)
    flash, data, zeroed = map(int, sizes.splitlines()[1].split()[:3])
    assert flash > 80_000 and data + zeroed < 64


def test_a_chip_with_no_8_bit_type(cases, tmp_path):
    """This <stdint.h> has only types that C requires, with the widths of TI's C2000."""
    types = {"least8": "short", "least16": "short", "least32": "int", "least64": "long long"}
    types |= {"fast16": "short", "fast32": "int"}
    lines = [f"typedef unsigned {kind} uint_{name}_t;" for name, kind in types.items()]
    (tmp_path / "stdint.h").write_text("\n".join(["#pragma once", *lines]))
    check_build(cases("float"), tmp_path, "gcc -std=c99 -O1 -I.")


@pytest.mark.parametrize(
    ("command", "precision", "cause"),
    [
        ("avr-gcc -mmcu=atmega2560", "double", "export the controller as float"),
        ("avr-gcc -mmcu=atmega2560 -mint8", "float", "drop -mint8"),
        ("clang --target=avr -mmcu=atmega328p -ffreestanding", "float", "with avr-gcc"),
        ("gcc -mfpmath=387", "double", "-mfpmath=sse"),
        ("gcc -mfpmath=both", "double", "-mfpmath=sse"),
        ("gcc -D__TI_STRICT_FP_MODE__=0", "float", "--fp_mode=strict"),
    ],
)
def test_a_build_that_cannot_be_right_stops(command, precision, cause, cases, tmp_path):
    if "fpmath" in command:
        x86_with("SSE2")
    case = cases(precision)
    built = build(tmp_path, [case.export], case.states, 2, f"{command} -fsyntax-only")
    assert built.returncode and cause in built.stderr


def test_a_table_too_large_for_an_avr_stops_the_build(tmp_path):
    export = pwactl.export_c(design(1700), tmp_path, precision="float")
    built = build(tmp_path, [export], np.zeros((1, 2), "f"), 2, "avr-gcc -mmcu=atmega2560")
    assert built.returncode and "lower max_bytes" in built.stderr


@pytest.mark.parametrize(
    ("precision", "sound", "damaged"),
    [
        # What reordering did: the second term is lost beside the first.
        ("float", r"REAL_AT\(set_point_rest", r"0 * \g<0>"),
        # A quotient that is only estimated, to 16 bits.
        ("float", r"left / opaque\(right\)", "left / right * 1.000015f"),
        # Constants with some digits lost.
        ("double", r"(R\(-?0\.\d{12})\d+\)", r"\1)"),
        ("float", r"is_finite &=", "is_finite |="),
    ],
)
def test_the_self_test_notices_a_broken_bound(precision, sound, damaged, cases, tmp_path):
    case = cases(precision)
    export = pwactl.export_c(design(sample_time=0.01), tmp_path, precision=precision)
    export.files[1].write_text(re.sub(sound, damaged, export.files[1].read_text()))
    (answers,) = run(tmp_path, [export], case.states, 2, "gcc")
    with pytest.raises(AssertionError):
        check(answers._replace(failures=0), case.inputs, case.bound)
    assert answers.failures


@pytest.mark.parametrize("mode", ["FE_UPWARD", "FE_TOWARDZERO"])
def test_the_self_test_notices_another_rounding_mode(mode, cases, tmp_path):
    case = cases("double")
    prelude = "#include <fenv.h>\n__attribute__((constructor)) static void set_mode(void)"
    prelude += f"{{ fesetround({mode}); }}"
    assert run(tmp_path, [case.export], case.states, 2, "g++", prelude)[0].failures


@pytest.mark.parametrize("precision", PRECISIONS)
def test_numpys_print_options_change_no_file(precision, cases, tmp_path):
    with np.printoptions(legacy="1.13", precision=2, suppress=True):
        again = pwactl.export_c(design(sample_time=0.01), tmp_path, precision=precision)
    for first, second in zip(cases(precision).export.files, again.files, strict=True):
        assert first.read_bytes() == second.read_bytes()
