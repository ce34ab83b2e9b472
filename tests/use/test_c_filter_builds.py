"""Whatever the compiler, its flags and the chip, a filter's C gives the same bits."""

import re
import subprocess
from functools import cache

import numpy as np
import pytest
from firmware_programs import run_calls
from linear_filters import linear_filter
from tools import needs

import pwactl
from pwactl.proof.bounds.precision import PRECISIONS

pytestmark = needs("gcc")
M4 = "arm-none-eabi-gcc -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16"
BUILDS = [
    ("gcc -Ofast -flto -funsigned-char", "float"),
    ("g++ -std=c++11 -pedantic -O2 -ffast-math -fsingle-precision-constant", "double"),
    ("clang -std=c99 -pedantic -O2 -fno-honor-nans -fno-honor-infinities", "float"),
    ("clang++ -Ofast", "double"),
    (f"{M4} -std=c99 -pedantic -Wdouble-promotion -Os", "float"),
    (f"{M4} -Ofast -flto", "float"),
    ("arm-none-eabi-gcc -mcpu=cortex-m7 -mfloat-abi=hard -mfpu=fpv5-d16 -Ofast", "double"),
    ("arm-none-eabi-gcc -mcpu=cortex-m0 -Os -ffast-math", "float"),
    ("avr-gcc -mmcu=atmega328p -std=c99 -Os -ffast-math", "float"),
    ("avr-g++ -mmcu=atmega2560 -std=gnu++11 -O2 -flto -Wl,--gc-sections", "float"),
]
# Between them these have every section of the source.
NAMES = ["encoder", *(pytest.param(one, marks=pytest.mark.slow) for one in ("diamond", "rate"))]
NAMES.append(pytest.param("encoder and integral", marks=pytest.mark.slow))


def calls(certificate, dtype):
    """Runs of a reset and five steps. Some start outside, and some have numbers that are none."""
    system, random, runs = certificate.system, np.random.default_rng(0), 16
    n, m, centre = system.n_states, system.n_inputs, certificate.centre
    x = centre + (certificate.region.sample(runs) - centre) * np.resize([1, 1, 1, 3], (runs, 1))
    rows = np.zeros((runs, 6, 1 + n + m))  # The first of each plant's states are what y holds.
    rows[..., 1:] = np.c_[x, np.zeros((runs, m))][:, None]
    rows[..., -m:] = random.uniform(-0.6, 0.6, (runs, 6, m))
    is_spoilt = random.random(rows.shape) < 0.08
    rows[is_spoilt] = random.choice([np.nan, np.inf, -np.inf, 3e38], is_spoilt.sum())
    rows[..., 0] = np.arange(6) > 0
    return np.vstack(rows).astype(dtype)


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    """An export, its calls, and a plain build's answers."""

    @cache
    def case(name, precision):
        certificate, folder = linear_filter(name), tmp_path_factory.mktemp(precision)
        export = pwactl.export_c(certificate, folder, precision=precision)
        rows, m = calls(certificate, PRECISIONS[precision].dtype), certificate.system.n_inputs
        plain = run_calls(export, rows, m, "gcc -std=c99 -pedantic -O0")
        assert set(plain.statuses) == {0, 1, 2} and set(plain.inputs[:, -1]) == {-1, 0, 1}
        return export, rows, m, plain

    return case


@pytest.mark.parametrize(("command", "precision"), BUILDS)
@pytest.mark.parametrize("name", NAMES)
def test_each_build_agrees_with_the_plain_one(name, command, precision, cases):
    export, rows, m, plain = cases(name, precision)
    answers = run_calls(export, rows, m, command)
    assert answers.failures == 0 and (answers.statuses == plain.statuses).all()
    assert (answers.inputs == plain.inputs).all()


@needs("arm-none-eabi-gcc")
@pytest.mark.parametrize("name", NAMES)
def test_on_a_cortex_m4_it_calls_no_library(name, cases, tmp_path):
    source = cases(name, "float")[0].files[1]
    subprocess.run([*M4.split(), "-O2", "-c", source, "-o", "c.o"], cwd=tmp_path, check=True)
    needed = subprocess.check_output(["arm-none-eabi-nm", "-u", "c.o"], cwd=tmp_path, text=True)
    assert set(needed.split()) <= {"U", "memcpy", "memset"}  # A compiler may always call these.


@pytest.mark.parametrize("name", NAMES)
def test_no_call_leaves_its_arrays(name, cases):
    export, rows, m, plain = cases(name, "float")
    command = "gcc -fsanitize=address,undefined -fno-sanitize-recover=all"
    assert (run_calls(export, rows, m, command).inputs == plain.inputs).all()


@pytest.mark.parametrize("name", NAMES)
def test_an_included_source_leaves_no_macro_of_its_own(name, cases):
    for path in cases(name, "float")[0].files[1:]:
        own = set(re.findall(r"#define (\w+)", path.read_text()))
        left = subprocess.check_output(["gcc", "-dM", "-E", path], text=True)
        assert len(own) > 5 and not own & set(re.findall(r"#define (\w+)", left))
