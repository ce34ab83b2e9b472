"""The start of a loop with a delay, against closed forms."""

import pickle

import numpy as np
import pytest
from proof_designs import box

import pwactl
from pwactl import Candidate, ClosedLoopCertificate, InputError, Mode, PWASystem, Triangulation
from pwactl.proof.kernel.claim import Kind
from pwactl.proof.kernel.conditions import check
from pwactl.proof.plain import claim_of, problem_of, whole_design
from pwactl.proof.propose.start import mended_start
from pwactl.proof.propose.witnesses import Search

DELAY = 0.05
X = np.array([-1, -0.5, 0, 0.5, 1])
MESH = Triangulation(X[:, None], np.c_[:4, 1:5])


def unstable(inputs="abs(u1) <= 3", **loop):
    """x' = x + u. With no input the state grows by exp(DELAY) before the first one arrives."""
    return PWASystem([Mode([[1]], [[1]])], box(1, 2), inputs, loop={"delay": DELAY} | loop)


def design(stretch=None, below=0.3, above=0.3):
    """V = Z = |x|, u = -2 x and S = stretch |x|. The band of |u| is in multiples of V."""
    band = np.where(X[:, None] < 0, [below, above], [above, below]) * np.abs(X)[:, None]
    start = None if stretch is None else np.abs(X)[:, None] * [1, stretch]
    return Candidate(MESH, np.abs(X), -2 * X, level=1, decay_rate=0.5, band=band, start=start)


def kinds(plant, candidate):
    claim = claim_of(candidate, plant.modes_of(MESH), candidate.level, candidate.decay_rate)
    return {faults.kind for faults in check(problem_of(plant), claim, Search())[0]}


def test_the_drift_is_bounded_by_an_implicit_euler_step():
    least = 1 / (1 - DELAY)
    assert np.exp(DELAY) < least
    assert kinds(unstable(), design(least * (1 + 1e-9))) == set()
    assert kinds(unstable(), design(least * (1 - 1e-9))) == {Kind.START_DRIFT}


def test_the_functions_must_be_in_order():
    lower = design(1.1).replace(start=design(1.1).start / 2)
    assert kinds(unstable(), lower) == {Kind.BAD_START}
    assert Kind.BAD_START in kinds(unstable(), design(0.9))


def test_a_band_that_serves_the_running_loop_may_not_serve_its_start():
    # Running, |x| only falls, so a held input is never too weak. During the wait it is.
    assert kinds(unstable(), design(below=0)) == set()
    assert kinds(unstable(), design(1.1, below=0)) == {Kind.START_STALE}
    certificate = pwactl.certify(unstable(), design(below=0))
    assert certificate.start_region is None
    assert np.isnan(certificate.decay_bound([0.1], [0, 1])).all()
    assert certificate.decay_bound([0.1], 2, running=True) == pytest.approx(0.1 / np.e)


def test_the_start_input_must_keep_the_joint_limits():
    plant = unstable("abs(u1) <= 3, abs(u1 + 2*x1) <= 1.2")  # u = 0 keeps it for |x| <= 0.6
    assert kinds(plant, design(1.1)) == {Kind.START_LIMIT}
    for factor, faults in (1 / 0.599, set()), (1 / 0.601, {Kind.START_LIMIT}):
        assert kinds(plant, design().replace(start=factor * design(1.1).start)) == faults
    assert 0.4 < pwactl.certify(plant, design()).start_region.reach[0] < 0.6 * np.exp(-DELAY)


def test_a_design_that_claims_no_start_gets_one_that_is_true_and_close():
    certificate = pwactl.certify(unstable(), design().replace(band=None, decay_rate=None))
    reach = certificate.start_region.reach[0]
    assert 0.98 * np.exp(-DELAY) < reach < np.exp(-DELAY)
    assert np.isnan(certificate.decay_bound([0.99], 0))
    assert certificate.decay_bound([0.5], DELAY) >= 0.5 * np.exp(DELAY)
    assert certificate.settling_bound() > DELAY + np.log(1 / 0.02) / certificate.shells.rates.max()


def test_a_start_that_falls_short_is_mended():
    start = mended_start(whole_design(unstable(), design()), design(1.01).start)
    mended = pwactl.certify(unstable(), design().replace(start=start))
    assert 0.93 < mended.start_region.reach[0] < np.exp(-DELAY)


def test_a_stated_start_input_is_the_one_that_is_proven():
    plant = unstable(start_input=1)
    certificate = pwactl.certify(plant, design().replace(band=None, decay_rate=None))
    farthest = 2 * np.exp(-DELAY) - 1  # From there, x' = x + 1 reaches 1 after the delay.
    assert certificate.start_region.contains([0.85])
    assert not certificate.start_region.contains([farthest])
    assert certificate.target_level > 0
    assert pwactl.load_problem(plant.to_dict()) == pickle.loads(pickle.dumps(plant)) == plant


def test_with_no_delay_the_start_region_is_the_region():
    certificate = pwactl.certify(unstable(delay=0, sample_time=DELAY), design(1.1))
    assert certificate.start_region is certificate.region
    assert certificate.to_dict()["version"] == 2


def test_a_file_keeps_the_start_and_is_refused_if_that_is_overstated():
    stored = pwactl.certify(unstable(), design(1.1)).to_dict()
    assert stored["version"] == 3
    assert ClosedLoopCertificate.from_dict(stored).start_region.volume == pytest.approx(2 / 1.1)
    with pytest.raises(pwactl.VerificationError, match="condition 8"):
        ClosedLoopCertificate.from_dict(stored | {"start": design(1.05).start.tolist()})


@pytest.mark.parametrize(
    ("given", "message"),
    [(4, "outside the input limits"), ([1, 2], "start_input"), ({"x1": 0}, "x1")],
)
def test_a_wrong_start_input_is_named(given, message):
    with pytest.raises(InputError, match=message):
        unstable(start_input=given)


def test_a_start_input_of_zero_is_not_the_default():
    plant = unstable(start_input=0).with_set_point([0.5])
    assert plant.set_input == [-0.5] and plant.start_input == [0]
    assert plant.to_dict()["loop"]["start_input"] == [0]
    assert plant.with_loop(start_input=None).start_input == [-0.5]
