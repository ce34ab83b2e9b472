import numpy as np
import pytest
from loop_designs import diamond
from proof_designs import box, contracting

from pwactl import InputError, Mode, PWASystem, longest_sample_time

INTEGRATOR = PWASystem([Mode([[0]], [[1]])], box(1), box(1, 100))


def test_a_linear_loop_is_near_its_limit_of_stability():
    """x' = -k x, sampled, is stable up to 2 / k, and too slow to settle just short of it."""
    estimate = longest_sample_time(INTEGRATOR, controller=lambda x: -10 * x, starts=[[1], [-0.5]])
    assert 0.14 < float(estimate) < 0.2
    assert estimate.sample_time < estimate.fails_at <= 1.1 * estimate.sample_time
    assert "not proven" in repr(estimate)


@pytest.mark.slow
def test_a_relay_must_chatter_within_the_band_and_a_delay_costs_its_length():
    """It overshoots by up to the sample time and the delay, and the band reaches to 0.2."""
    options = {"controller": lambda x: -np.sign(x), "starts": np.linspace(0.3, 0.5, 20)[:, None]}
    late = longest_sample_time(INTEGRATOR, band=0.1, delay=0.1, **options)
    assert late.sample_time == pytest.approx(0.1, rel=0.1)


@pytest.mark.slow
def test_a_certificate_is_tried_from_across_its_region():
    """x1+ = (1.5 - exp(T) / 2) x1 is stable up to T = ln 5."""
    estimate = longest_sample_time(diamond())
    assert 0.8 * np.log(5) < estimate.sample_time < np.log(5)
    assert estimate.runs == estimate.starts == 100


@pytest.mark.slow
def test_starts_that_fail_unsampled_are_left_out():
    plant = PWASystem([Mode([[1]], [[1]])], box(1), box(1, 1))
    estimate = longest_sample_time(
        plant, controller=lambda x: np.clip(-3 * x, -1, 1), starts=[[0.2], [1.5]]
    )
    assert (estimate.runs, estimate.starts) == (1, 2) and 0 < estimate.sample_time < np.log(2)


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        (contracting(), {}, "no input"),
        (INTEGRATOR, {"controller": np.negative}, "starts"),
        (INTEGRATOR, {"controller": np.negative, "starts": 10}, "^starts: .* outside"),
        (INTEGRATOR, {"controller": np.positive, "starts": [[1]]}, "even if never sampled"),
    ],
)
def test_bad_input_is_named(design, options, message):
    with pytest.raises(InputError, match=message):
        longest_sample_time(design, **options)
