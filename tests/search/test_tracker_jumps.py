"""A jump of the parameters that breaks a limit before any input can answer it."""

import re

import numpy as np
import pytest

from pwactl import NonlinearSystem, Synthesizer, load_problem
from pwactl.errors import Reason, SynthesisError
from pwactl.search.tracker.jumps import require_room_for_jumps
from pwactl.search.tracker.rests import Rests


def lag(limit, rate=1):
    """From rest at 0.5, the load's jump by 2 adds 2 (1 - exp(-0.15 rate)) / rate."""
    return NonlinearSystem(
        [f"u1 - {rate}*x1 + load"],
        domain=f"-2 <= x1 <= {limit}",
        inputs=f"abs(u1) <= {3 * rate}",
        parameters={"load": "0 +- 1"},
        loop={"sample_time": 0.1, "delay": 0.05},
        commands={"x1": (0, 0.5)},
    )


def test_the_refusal_begins_at_the_closed_form():
    peak = 0.5 + 2 * (1 - np.exp(-0.15))
    require_room_for_jumps(Rests.of(lag(peak + 0.001)))
    with pytest.raises(SynthesisError, match=r"with load = -1\. .* to load = 1,") as refusal:
        require_room_for_jumps(Rests.of(lag(peak - 0.001)))
    reached = float(re.search(r"reaches \[(.*?)\]", str(refusal.value))[1])
    assert reached == pytest.approx(peak, abs=1e-3)


@pytest.mark.parametrize("rate", [100, 220, 430, 1e3, 1e6, 1e12])
def test_a_plant_too_stiff_for_the_steps_is_not_refused(rate):
    require_room_for_jumps(Rests.of(lag(0.53, rate)))


@pytest.mark.parametrize("name", ["servo", "buck_supply"])
def test_bundled_plants_have_room(name):
    require_room_for_jumps(Rests.of(load_problem(name)))


def test_a_light_load_on_a_converter_with_no_reverse_current_is_refused_before_the_search():
    buck = NonlinearSystem(
        ["(supply*duty - voltage)/100e-6", "(current - voltage/R)/220e-6"],
        domain="0 <= current <= 5, 0 <= voltage <= 14",
        inputs="0 <= duty <= 0.95",
        parameters={"supply": "24 +- 10%", "R": {"nominal": 10, "lower": 4, "upper": 100}},
        state_names=["current", "voltage"],
        input_names=["duty"],
        loop={"sample_time": 1e-5, "delay": 5e-6},
        commands={"voltage": (5, 12)},
    )
    with pytest.raises(SynthesisError, match=r"keep the limit .*current.* R = 100") as refusal:
        Synthesizer(buck, time_limit=5).run()
    assert refusal.value.reason == Reason.STATE_OUT_OF_REACH
