"""With no certificate, the error names what is to blame, and a value that has been tried."""

import re

import pytest

import pwactl
from pwactl.search.blame import blame


def unstable(gain="1 +- 5%", wind=0, **loop):
    """x' = x + gain u + wind."""
    mode = pwactl.Mode([[1]], [["gain"]], ["wind"])
    parameters = {"gain": gain, "wind": wind}
    return pwactl.PWASystem(
        [mode], "abs(x1) <= 2", "abs(u1) <= 1", parameters=parameters, loop=loop
    )


@pytest.mark.parametrize(
    ("plant", "culprit", "key"),
    [
        (unstable(sample_time=0.01, delay=2), "the delay is", "delay"),
        (unstable(wind="0 +- 1.5", sample_time=0.01), "the range of wind is", None),
    ],
)
@pytest.mark.slow
def test_the_value_that_is_named_serves(plant, culprit, key):
    with pytest.raises(pwactl.SynthesisError, match=f"{culprit} to blame") as caught:
        pwactl.Synthesizer(plant, effort=0.1).run()
    assert caught.value.reason == pwactl.Reason.NOT_ROBUST
    value = float(re.search(r"([\d.e-]+)\]? in place", str(caught.value))[1])
    milder = plant.with_loop(**{key: value}) if key else plant.with_parameters(wind=f"0 +- {value}")
    assert pwactl.Synthesizer(milder, effort=0.1).run().region.share > 0


def test_sources_that_each_suffice_are_blamed_together():
    plant = unstable(sample_time=1, delay=2, input_error=0.01)
    message = blame(plant, lambda one: one.loop.age < 0.2)
    assert "the sample time and the delay are to blame" in message
    assert "sample_time = 0.0625 in place of 1 and delay = 0.125 in place of 2" in message
    assert "= 0 in place of 2" in blame(plant, lambda one: not one.loop.delay)


def test_noise_is_named_with_a_bound_for_each_state():
    plant = unstable(sample_time=0.01, measurement_error=3)
    message = blame(plant, lambda one: one.loop.measurement_error[0] < 0.5)
    assert "the measurement error is to blame" in message and "[0.375] in place of [3]" in message


def test_nothing_is_blamed_if_the_nominal_plant_fails_too():
    with pytest.raises(pwactl.SynthesisError, match="nominal plant got none either") as caught:
        pwactl.Synthesizer(unstable(), must_contain=[1.5], effort=0.1).run()
    assert caught.value.reason == pwactl.Reason.STATE_OUT_OF_REACH


@pytest.mark.parametrize("progress", [True, None])
def test_the_search_for_a_cause_is_announced_and_can_be_skipped(monkeypatch, capsys, progress):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("pwactl.search.synthesizer.blame", interrupted)
    with pytest.raises(pwactl.SynthesisError, match="holds the state"):
        pwactl.Synthesizer(unstable(), must_contain=[1.5], effort=0.1, progress=progress).run()
    assert ("Looking for the cause" in capsys.readouterr().err) == bool(progress)


@pytest.mark.slow
def test_a_cap_is_blamed_only_if_there_is_a_certificate_without_it():
    def message(**options):
        with pytest.raises(pwactl.SynthesisError) as caught:
            pwactl.Synthesizer(unstable(gain=1), effort=0.1, **options).run()
        return str(caught.value)

    assert "within max_simplices, and there is one with no cap" in message(max_simplices=1)
    assert "max_bytes" not in message(max_bytes=16000, controller=lambda x: -0.5 * x)
