"""The estimate of the limit on an oscillator that takes thousands of laps to settle."""

import numpy as np
import pytest
from proof_designs import box, fan, gauge, ring

import pwactl
from pwactl.use import recoverable
from pwactl.use.summary import _advice, limit_summary


def small_design(plant):
    """A regular polygon with so many sides that the weak damping makes it invariant."""
    mesh = fan(ring(2000, radius=0.02))
    return pwactl.certify(plant, gauge(mesh))


def test_it_is_never_below_the_invariant_disc():
    plant = pwactl.PWASystem([pwactl.Mode([[-0.002, 1], [-1, -0.002]])], box(2, 1))
    estimate = pwactl.estimate_recoverable(small_design(plant))
    assert estimate.recoverable[np.linalg.norm(estimate.points, axis=1) < 0.999].all()
    assert estimate.share >= pwactl.largest_ellipsoid(plant).share
    assert estimate.share == pytest.approx(np.pi / 4, abs=estimate.error + 0.01)


def test_with_no_ellipsoid_its_error_covers_the_disc(monkeypatch):
    monkeypatch.setattr(recoverable, "_SIDES", {2: 80})
    monkeypatch.setattr(recoverable, "_SWEEPS", 500)
    plant = pwactl.NonlinearSystem(["x2 - 0.002*sin(x1)", "-x1 - 0.002*x2"], box(2, 1))
    certificate = small_design(plant)
    estimate = pwactl.estimate_recoverable(certificate)
    assert estimate.share < 0.5 < np.pi / 4 - 0.02 < estimate.share + estimate.error
    assert "did not converge" in limit_summary(certificate)[1][1]


@pytest.mark.parametrize(
    ("share", "limit", "error", "words"),
    [
        (0.3, 0.8, 0.01, "about 0.50 is left to gain"),
        (0.49, 0.5, 0.01, "needs wider limits"),
        (0.98, 1, 0.01, "little left"),
        (0.001, 0.1, 0.1, "too coarse"),
        (0.001, 0.001, 0.1, "too coarse"),
        (0.86, 1, 0.1, "too coarse"),
    ],
)
def test_the_limits_are_blamed_only_where_the_estimate_can_tell(share, limit, error, words):
    estimate = recoverable.RecoverableEstimate(np.empty((0, 4)), np.empty(0, bool), limit, error)
    assert words in _advice(share, estimate)


def test_a_certificate_is_not_taken_for_a_nonlinear_plant():
    plant = pwactl.PWASystem([pwactl.Mode(-np.eye(2))], box(2, 1))
    with pytest.raises(pwactl.InputError, match="expected a plant, got ClosedLoopCertificate"):
        pwactl.largest_ellipsoid(small_design(plant))
