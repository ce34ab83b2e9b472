"""The observer's recursion, and its entry in a file."""

import json
import pickle

import numpy as np
import pytest

from pwactl import InputError
from pwactl.proof.linear_observer import LinearObserver

# x' = u + d in steps of 0.1, with a delay of 0.04. Both poles are at 0.
DEADBEAT = {
    "state_origin": [5.0],
    "input_origin": [1.0],
    "reading_origin": [5.0],
    "output": [[1.0, 0.0]],
    "gain": [[1.0], [10.0]],
    "transition": [[1.0, 0.1], [0.0, 1.0]],
    "by_input": [[0.06], [0.0]],
    "by_last_input": [[0.04], [0.0]],
    "drift": [0.1, 0.0],
}


def test_a_deadbeat_observer_finds_each_run_s_load_in_two_samples():
    observer, rng = LinearObserver.from_dict(DEADBEAT), np.random.default_rng(0)
    x, load, last = rng.normal(size=(3, 7, 1))
    prediction = observer.first_prediction(x)
    for sample in range(4):
        corrected = observer.correct(prediction, x)
        assert observer.estimate(corrected) == pytest.approx(x)
        assert corrected[:, 1:] == pytest.approx(load * (sample > 0))
        u = rng.normal(size=(7, 1))
        x = x + 0.04 * last + 0.06 * u + 0.1 * load
        prediction, last = observer.predict(corrected, u, last), u


@pytest.mark.parametrize("reading", [np.nan, np.inf])
def test_a_reading_that_is_not_finite_is_passed_over(reading):
    corrected = LinearObserver(**DEADBEAT).correct(np.array([1.0, 2.0]), np.array([reading]))
    assert corrected.tolist() == [1, 2]


def test_it_survives_a_file_and_a_pickle():
    observer = LinearObserver(**DEADBEAT)
    assert json.loads(json.dumps(observer.to_dict())) == DEADBEAT
    assert pickle.loads(pickle.dumps(observer)) == observer


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gain": None}, "gain: is missing"),
        ({"gains": 1}, "unknown key 'gains': did you mean 'gain'"),
        ({"transition": [[1, 0.1]]}, "transition: expected 2-by-2"),
        ({"drift": [np.nan, 0]}, "drift: holds NaN"),
        ({"state_origin": [0, 0, 0]}, "drift: expected at least one number for each state"),
    ],
)
def test_a_wrong_field_is_named(change, message):
    with pytest.raises(InputError, match=message):
        LinearObserver.from_dict(DEADBEAT | change)
