"""The linear law that is proven, against what the C and Python compute, in exact fractions."""

import ctypes
import subprocess
from dataclasses import replace
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
from tools import needs
from tracker_designs import lag, tracker

from pwactl import Sample, Tracker
from pwactl.proof.bounds.precision import DOUBLE, FLOAT, PRECISIONS
from pwactl.proof.linear_observer import LinearObserver
from pwactl.proof.tracking_law import TrackingLaw
from pwactl.proof.tracking_near_rest import linear_law
from pwactl.use.c_export.source import filled, storage
from pwactl.use.c_export.tracker import own_sections

exact = np.frompyfunc(Fraction, 1, 1)
# The tracker's own sections, in front of a filter that passes everything.
_PROGRAM = """
{storage}
{arithmetic}
typedef struct {{ real x[1], applied[1], command[1], own_prediction[3]; }} own_state;
static int is_finite(real value) {{ return magnitude_bits(&value) < INFINITE_BITS; }}
static real clipped(real v, real low, real high) {{ return v < low ? low : v > high ? high : v; }}
static int filter_start(own_state *state, const real *x) {{ return 0; }}
static int filter_sample(own_state *state, const real *y, const real *wanted, real *u)
{{
    state->applied[0] = u[0] = wanted[0];
    return 0;
}}
{sections}
void answer(int count, const real *s, real *answers)
{{
    for (own_state state; count--; s += 6, answers += 4) {{
        for (int i = 0; i < 3; i++) state.own_prediction[i] = s[i];
        tracker_sample(&state, s + 3, s + 4, answers + 3);
        for (int i = 0; i < 3; i++) answers[i] = state.own_prediction[i];
    }}
}}
"""


def random_law(random, centre):
    """For one state near ``centre``. Its entries are of any size, and some are 0 or 1."""

    def entries(*shape):
        plain = random.normal(size=shape) * 10 ** random.uniform(-2, 1, shape)
        return np.where(random.random(shape) < 0.3, random.choice([0, 1], shape), plain)

    observer = LinearObserver(
        state_origin=[centre],
        input_origin=[centre / 7],
        reading_origin=[centre],
        output=entries(1, 3),
        gain=entries(3, 1),
        transition=entries(3, 3),
        by_input=entries(3, 1),
        by_last_input=entries(3, 1),
        drift=entries(3),
    )
    gain = entries(2, 5) + np.array([[0] * 5, [0, 0, 0, 0, centre / 7]])
    softener = {"knots": [[-3.3, 0.7, 9]], "drops": [[0.5, 0.3, 0.1]], "coupling": [[0], [1.5]]}
    return TrackingLaw(observer=observer, command_origin=[centre], gain=gain, **softener)


def shares_of_bound(near_rest, s, answers):
    """How much of its bound each error takes, in the rows of s that meet the law's conditions."""
    sizes = np.abs(exact(s) @ exact(near_rest.terms.T)).astype(float)
    conditions = s @ near_rest.conditions.T + sizes @ near_rest.condition_rounding.T
    errors = np.abs(exact(answers) - exact(s) @ exact(near_rest.matrix.T)).astype(float)
    return (errors / (sizes @ near_rest.rounding.T))[(conditions <= 0).all(axis=1)]


@needs("gcc")
@pytest.mark.parametrize("precision", PRECISIONS.values(), ids=PRECISIONS)
@pytest.mark.parametrize(("seed", "centre"), [*enumerate([0.0, 3.3, 10_000.3, -1e4 / 3])])
def test_the_c_is_within_the_bound_on_its_rounding(seed, centre, precision, tmp_path):
    random, count = np.random.default_rng(seed), 150
    law = random_law(random, centre)
    sections = own_sections(SimpleNamespace(system=lag(centre), law=law), precision, "own")
    arrays = {name: array for one in sections for name, array in one.arrays.items()}
    text = _PROGRAM.format(
        storage=storage("own", arrays, "own", precision),
        arithmetic=filled("arithmetic.c", precision, is_proven=1),
        sections="\n".join(one.text for one in sections),
    )
    (tmp_path / "own.c").write_text(text)
    subprocess.run(
        ["gcc", "-O2", "-shared", "-fPIC", "own.c", "-o", "own.so"], cwd=tmp_path, check=True
    )

    s = random.uniform(-0.5, 0.5, (count, 6)) * 10 ** random.uniform(-2, 0, (count, 1))
    s[:, :3], s[:, 5] = s[:, :3].astype(precision.dtype), 1
    s[:, 3:5] += centre  # The caller rounds these.
    given, answers = s.astype(precision.dtype), np.zeros((count, 4), precision.dtype)
    ctypes.CDLL(str(tmp_path / "own.so")).answer(count, given.ctypes, answers.ctypes)
    shares = shares_of_bound(linear_law(law, 0, precision), s, answers.astype(float))
    assert len(shares) > 20 and (0.2 if precision is FLOAT else 0.01) < shares.max() <= 1


def test_python_is_within_the_bound_for_double():
    certificate, random = tracker("motor"), np.random.default_rng(0)
    python, at = Tracker(certificate), random.uniform(-0.6, 0.6, (100, 1))
    memories = python.reset_batch(np.c_[at, 0 * at])
    memories["own_prediction"] += random.uniform(-1, 1, (100, 4)) * certificate.holding.memory
    y, r = at + random.uniform(-1e-4, 1e-4, (2, 100, 1))
    u, after = python.step_batch(memories, Sample(y, command=r))
    s = np.c_[memories["own_prediction"], y, r, np.ones(100)]
    near_rest = linear_law(certificate.law, 0, DOUBLE)
    shares = shares_of_bound(near_rest, s, np.c_[after["own_prediction"], u])
    assert len(shares) == 100 and 0 < shares.max() <= 1


def test_a_step_that_might_overflow_meets_no_condition():
    law = random_law(np.random.default_rng(0), 0.0)
    observer = replace(law.observer, output=np.zeros((1, 3)), transition=1e30 * np.eye(3))
    near_rest = linear_law(replace(law, observer=observer, gain=np.zeros((2, 5))), 0)

    def is_linear(memory):
        s = np.array([memory, 0, 0, 0, 0, 1])
        sizes = np.abs(near_rest.terms @ s)
        return (near_rest.conditions @ s + near_rest.condition_rounding @ sizes <= 0).all()

    assert is_linear(1e7) and not is_linear(1e8)
