"""The verifier on safety filters whose verdicts are known in closed form."""

import json
import pickle

import numpy as np
import pytest
from linear_filters import linear_filter
from proof_designs import DIAMOND, box

import pwactl
from pwactl import (
    Candidate,
    ClosedLoopCertificate,
    FilterCertificate,
    InputError,
    Mode,
    Polytope,
    PWASystem,
    Triangulation,
    VerificationError,
)
from pwactl.proof.kernel.claim import Kind
from pwactl.proof.kernel.conditions import check
from pwactl.proof.observer import Observer
from pwactl.proof.plain import claim_of, problem_of
from pwactl.proof.propose.witnesses import Search

AGE = 0.05
HAIR = 1e-6
CLAIM = {"level": 1, "target_level": 1 - HAIR, "decay_rate": 1e-12}


def rail(inputs="abs(u1) <= 1", **loop):
    """x' = u, between walls at -2 and 0."""
    return PWASystem(Mode([[0]], [[1]]), "-2 <= x1 <= 0", inputs, set_point=[-1], loop=loop or None)


def mirrored(x, upper, above=None, **claim):
    """A filter with V = |x + 1|, from its right half. ``x`` rises from -1, where V is 0."""

    def whole(half, sign=1):
        return np.r_[sign * np.array(half[:0:-1], float), half]

    points, ends = whole(np.add(x, 1), -1) - 1, np.full(2 * len(x) - 1, float(upper[0]))
    ends[len(x) - 1 :] = upper
    mesh = Triangulation(points[:, None], np.c_[: len(points) - 1, 1 : len(points)])
    if above is not None:
        widths = np.r_[np.full(len(x) - 1, above[0]), above]
        claim["band"] = np.c_[widths[::-1], widths]
    interval = np.c_[-ends[::-1], ends]
    anchor = whole(np.minimum(upper, 0), -1)
    return Candidate(mesh, np.abs(points + 1), anchor, interval=interval, **claim)


def braking(depth, width=1.0, at_wall=-1e-4, **claim):
    """It passes u = 1 up to ``depth`` from the wall, where its band has this ``width``."""
    return mirrored([-1, -depth, 0], [1, 1, at_wall], [width, width, 0], **CLAIM | claim)


def kinds(plant, design):
    claim = claim_of(design, plant.modes_of(design.mesh), design.level, design.decay_rate)
    return {faults.kind for faults in check(problem_of(plant, design), claim, Search())[0]}


@pytest.mark.parametrize("timing", [(1, 0), (0.5, 0.5), (0, 1)])
def test_no_filter_passes_full_speed_within_one_age_of_the_wall(timing):
    plant = rail(sample_time=timing[0] * AGE, delay=timing[1] * AGE)
    random, proven_depths = np.random.default_rng(0), []
    for depth in np.r_[random.uniform(0, 1, 30), 1, random.uniform(1, 20, 20)] * AGE:
        between = np.sort(random.uniform(0, depth, random.integers(3)))[::-1]
        x = -np.r_[1, depth, between, 0]
        upper = np.interp(-x, [0, depth], [-random.choice([1e-3, 0.1, 1]), 1])
        upper[2:-1] += random.choice([0, 0.3]) * random.normal(size=len(between))
        above = random.choice([0, 0.1, 1, 2, 30]) * np.minimum(-x / depth, 1)
        claim = CLAIM | {"noise_share": random.choice([0, 0, 0.5, 1])}
        if not kinds(plant, mirrored(x, upper, above, **claim)):
            proven_depths.append(depth)
    assert proven_depths and min(proven_depths) > AGE


def test_nor_does_the_verifier_find_a_band_for_one():
    plant = rail(sample_time=AGE)
    assert not pwactl.verify(plant, mirrored([-1, -AGE, 0], [1, 1, -0.1], level=1))


def test_the_least_depth_is_four_ages():
    # At the depth d the edge 1 + a has the slope (1 + a) / d, and the state the speed 1 + a. So
    # condition 6 asks for H (1 + a)^2 / d <= a. That d is least at a = 1.
    plant = rail(sample_time=AGE)
    assert not kinds(plant, braking(4.001 * AGE))
    assert kinds(plant, braking(3.999 * AGE)) == {Kind.STALE}
    assert kinds(plant, braking(4.001 * AGE, width=0.9)) == {Kind.STALE}
    assert kinds(plant, braking(4.001 * AGE, width=1.1)) == {Kind.STALE}


@pytest.mark.parametrize("side", [0, 1])
def test_each_end_of_the_interval_is_judged(side):
    plant, tight = rail(sample_time=AGE), braking(4.001 * AGE)
    outward, wall, knee = 2 * side - 1, -side, 3 if side else 1

    def moved(vertex, change):
        interval = tight.interval.copy()
        interval[vertex, side] += outward * change
        return tight.replace(interval=interval)

    assert Kind.TOO_SLOW in kinds(plant, moved(wall, 2e-4))
    assert kinds(plant, moved(knee, 0.01)) == {Kind.STALE}
    assert kinds(plant, moved(wall, -1e-12)) == {Kind.BAD_INTERVAL}


def test_an_ideal_loop_needs_only_an_inward_input_at_the_wall():
    assert not kinds(rail(), mirrored([-1, -1e-3, 0], [1, 1, -0.01], **CLAIM))
    assert kinds(rail(), mirrored([-1, -1e-3, 0], [1, 1, 0], **CLAIM)) == {Kind.TOO_SLOW}


def test_some_input_of_the_interval_must_keep_the_plain_limits():
    design = mirrored([-1, -0.5, 0], [5, 5, -0.5], **CLAIM)
    assert not kinds(rail("abs(u1) <= 0.5"), design)
    assert kinds(rail("abs(u1) <= 0.499"), design) == {Kind.INPUT_LIMIT}


def test_a_joint_limit_holds_for_the_whole_interval_and_its_band():
    def limited(bound, **loop):
        return rail(f"abs(u1) <= 1, u1 + x1 <= {bound}", **loop)

    design = braking(0.25)  # At x = -0.25 it passes 1, and its band reaches 2.
    assert not kinds(limited(0.75), design)
    assert kinds(limited(0.7499), design) == {Kind.JOINT_LIMIT}
    assert not kinds(limited(1.75, sample_time=AGE), design)
    assert kinds(limited(1.7499, sample_time=AGE), design) == {Kind.JOINT_LIMIT}


def noisy_braking(**claim):
    """The upper end has the slope -4, and the band is 0.2 wide. V passes 1 in a collar."""
    x, upper = [-1, -0.32, -0.125, 0, 0.1], [1, 1, 0.22, -0.28, -0.68]
    return mirrored(x, upper, [0.2] * 5, noise_share=1, outer_level=1.1, **CLAIM | claim)


def test_noise_is_judged_by_the_slope_of_the_ends():
    design = noisy_braking()  # Its anchor is less steep.
    assert not kinds(rail(measurement_error=0.0499), design)
    assert kinds(rail(measurement_error=0.0501), design) == {Kind.NOISY}


def test_the_start_margin_is_what_an_error_can_hide_of_v():
    plant = rail(measurement_error=0.04)
    assert not kinds(plant, noisy_braking(start_margin=np.full(9, 0.04 + 1e-12)))
    for vertex in range(1, 8):
        margin = np.full(9, 0.04 + 1e-12)
        margin[vertex] -= 1e-9
        assert kinds(plant, noisy_braking(start_margin=margin)) == {Kind.START_MARGIN}


@pytest.mark.parametrize("margin", [None, np.full(9, 0.041)])
def test_a_first_reading_vouches_only_for_true_states_in_the_region(margin):
    design = noisy_braking(start_margin=margin)
    certificate = FilterCertificate(rail(measurement_error=0.04), design)
    vouches = certificate.measured_start_region.contains
    assert vouches([[-1.958], [-0.042]]).all() and not vouches([[-1.96], [-0.04]]).any()


def test_a_motion_that_slides_out_through_a_corner_is_refused():
    # f = (-2 sign x1, drift - x2 + u) crosses each side of the diamond inward. It slides along the
    # x2 axis, and at (0, 1) it leaves unless drift + u < 1.
    def verdict(most):
        halves = [
            Mode([[0, 0], [0, -1]], [0, 1], [-2 * side, 0], region=Polytope([[-side, 0]], [0]))
            for side in (1, -1)
        ]
        interval = np.tile([0, most], (5, 1))
        design = Candidate(DIAMOND, [0, 1, 1, 1, 1], np.zeros(5), interval=interval, **CLAIM)
        return kinds(PWASystem(halves, box(2), box(1)), design)

    assert not verdict(0.999)
    assert verdict(1.001) == {Kind.SLIDING}


def test_the_set_point_need_not_be_in_the_region():
    plant = PWASystem(Mode([[0]], [[1]]), "-2 <= x1 <= 3", "abs(u1) <= 1", set_point=[2])
    certificate = FilterCertificate(plant, braking(0.25))
    assert certificate.centre == [-1] and certificate.region.share == pytest.approx(0.4)


def test_a_smaller_state_error_than_the_loops_is_not_believed():
    data = FilterCertificate(rail(measurement_error=0.04), noisy_braking()).to_dict()
    data["system"]["loop"]["measurement_error"], data["state_error"] = [0.06], [0.04]
    with pytest.raises(VerificationError, match="measurement error"):
        FilterCertificate.from_dict(data)


def test_it_is_saved_and_pickled_whole(tmp_path):
    certificate = FilterCertificate(rail(sample_time=AGE), braking(0.25))
    certificate.save(tmp_path / "filter.json")
    loaded = pwactl.load_certificate(tmp_path / "filter.json")
    assert loaded.to_dict() == pickle.loads(pickle.dumps(loaded)).to_dict() == certificate.to_dict()
    assert loaded.to_dict()["version"] == 3
    assert loaded.passed == pytest.approx(1 - 0.25 / 4, abs=0.01)
    assert not loaded.verify(rail(sample_time=2 * AGE))


def test_a_filter_is_never_taken_for_a_controller():
    plant, design = rail(sample_time=AGE), braking(0.25)
    data = json.loads(json.dumps(FilterCertificate(plant, design).to_dict()))
    with pytest.raises(InputError, match="filter"):
        ClosedLoopCertificate.from_dict(data)
    with pytest.raises(InputError, match="filter"):
        pwactl.certify(plant, design)
    with pytest.raises(InputError, match="no safety filter"):
        FilterCertificate(plant, design.replace(interval=None))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"upper": None}, "upper: is missing"),
        ({"lower": [[0]]}, "lower: expected 5 rows"),
        ({"lower": [[float("nan")]] * 5}, "lower"),
        ({"state_error": [-1]}, "state_error"),
        ({"start_margin": [0]}, "start_margin"),
        ({"observer": {}}, "observer"),
    ],
)
def test_a_damaged_file_is_refused_by_its_key(changes, message):
    data = FilterCertificate(rail(sample_time=AGE), braking(0.25)).to_dict()
    with pytest.raises(InputError, match=message):
        FilterCertificate.from_dict(data | changes)


@pytest.mark.parametrize(
    ("limit", "holds"),
    [("abs(u1) <= 0.7", False), ("-1 <= u1 <= 0.99", False), ("abs(3 * u1) <= 3", True)],
)
def test_against_another_plant_it_still_clips_to_its_own_input_limits(limit, holds):
    design = mirrored([-1, -0.5, 0], [5, 5, -0.5], **CLAIM)
    assert FilterCertificate(rail(limit), design)  # A filter with these limits would clip to them.
    assert FilterCertificate(rail(), design).verify(rail(limit)).ok == holds


def test_a_tighter_input_limit_holds_if_the_interval_keeps_it():
    certificate = FilterCertificate(rail(), mirrored([-1, -0.5, 0], [0.6, 0.6, -0.5], **CLAIM))
    assert certificate.verify(rail("abs(u1) <= 0.6"))
    assert not certificate.verify(rail("abs(u1) <= 0.599"))


def test_against_another_plant_it_still_sums_at_its_own_sample_time():
    certificate = linear_filter("rate")
    assert certificate.verify(certificate.system.with_loop(delay=0.0005))
    assert "sums" in str(certificate.verify(certificate.system.with_loop(sample_time=0.001)))


def test_against_another_plant_it_still_runs_its_own_observer():
    certificate = linear_filter("encoder")
    plant = certificate.system
    assert certificate.verify(plant)
    assert "needs a loop with sensors" in str(certificate.verify(plant.with_loop(sensors=None)))
    assert "another start input" in str(certificate.verify(plant.with_loop(start_input=0.01)))


def test_an_observer_with_code_of_its_own_is_not_proven():
    class Deaf(Observer):
        def correct(self, prediction, readings):
            return prediction

    sound = linear_filter("encoder")
    with pytest.raises(InputError, match="observer: a proof cannot cover the code of Deaf"):
        FilterCertificate(sound.system, sound.candidate, observer=Deaf(**sound.observer.to_dict()))


def test_an_unpickled_observer_cannot_be_changed():
    observer = pickle.loads(pickle.dumps(linear_filter("encoder"))).observer
    assert not any(array.flags.writeable for array in vars(observer).values())


def test_a_controller_does_not_keep_a_filter_s_start_margin():
    mesh = Triangulation([[-2], [-1], [0]], [[0, 1], [1, 2]])
    design = Candidate(mesh, [1, 0, 1], [1, 0, -1], start_margin=np.zeros(3))
    assert ClosedLoopCertificate.from_dict(pwactl.certify(rail(), design).to_dict()).level == 1
