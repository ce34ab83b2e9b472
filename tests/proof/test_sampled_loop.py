"""The conditions for a sampled, noisy or disturbed loop, against closed forms."""

import json
import pickle

import numpy as np
import pytest
from proof_designs import DIAMOND, box, gauge

import pwactl
from pwactl import Candidate, ClosedLoopCertificate, Mode, Polytope, PWASystem, Triangulation
from pwactl.proof.kernel.claim import Kind
from pwactl.proof.kernel.conditions import check
from pwactl.proof.plain import claim_of, problem_of
from pwactl.proof.propose.witnesses import Search


def integrator(size=2.0, limit=50.0, **loop):
    """x' = u."""
    return PWASystem([Mode([[0]], [[1]])], box(1, size), inputs=box(1, limit), loop=loop)


def proportional(gain=1.0, points=(-1, 0, 1), **claim):
    """V = |x| and u = -gain x."""
    x = np.array(points, float)
    mesh = Triangulation(x[:, None], np.c_[: len(x) - 1, 1 : len(x)])
    return Candidate(mesh, np.abs(x), -gain * x, **claim)


def kinds(plant, design):
    claim = claim_of(design, plant.modes_of(design.mesh), design.level, design.decay_rate)
    return {faults.kind for faults in check(problem_of(plant), claim, Search())[0]}


@pytest.mark.parametrize("gain", [1e-3, 1.0, 40.0])
@pytest.mark.parametrize("timing", [(0.2, 0), (0.1, 0.1), (0, 0.2), (0.23, 0)])
def test_a_short_age_is_proven_with_no_band_given(gain, timing):
    plant = integrator(sample_time=timing[0] / gain, delay=timing[1] / gain)
    certificate = pwactl.certify(plant, proportional(gain))
    assert certificate.level == 1 and certificate.target_level == 0 and certificate.target is None
    assert 0.3 * gain < certificate.decay_rate < gain


@pytest.mark.parametrize("loop", [{"sample_time": 2.01}, {"delay": 1.58}, {"sample_time": 40}])
def test_no_band_proves_an_unstable_loop(loop):
    plant, random = integrator(**loop), np.random.default_rng(0)
    assert not pwactl.verify(plant, proportional())
    for _ in range(60):
        x = np.unique(np.r_[-1, 0, 1, random.uniform(-1, 1, random.integers(4))])
        scale = random.choice([0, 1e-3, 0.3, 1, 30]) * np.abs(x)[:, None]
        design = proportional(
            points=x,
            band=scale * random.uniform(size=(len(x), 2)) ** random.integers(2),
            noise_share=random.choice([0, 0.5, 1]),
            target_level=random.choice([0, 0.5]),
            level=1,
            decay_rate=1e-9,
        )
        assert not pwactl.verify(plant, design)


def test_the_band_and_the_rate_are_tight():
    # For x > 0 the lower edge, -(1 + b) x, rises at most at (1 + b)^2 x. With H = 1/4, only b = 1
    # has H (1 + b)^2 <= b. Under the upper edge V falls at the rate 1 - a.
    def design(a=0.25, b=1.0, rate=0.7):
        return proportional(band=[[a, b], [0, 0], [b, a]], level=1, decay_rate=rate)

    plant = integrator(sample_time=0.25)
    assert kinds(plant, design(b=0.99)) == kinds(plant, design(b=1.01)) == {Kind.STALE}
    plant = integrator(sample_time=0.25 - 1e-9)
    assert not kinds(plant, design(rate=0.75 - 1e-9))
    assert kinds(plant, design(rate=0.75 + 1e-9)) == {Kind.TOO_SLOW}
    assert kinds(plant, design(a=-1e-9)) == {Kind.BAD_BAND}
    assert Kind.BAD_BAND in kinds(plant, design().replace(noise_share=-0.5))
    assert Kind.BAD_BAND in kinds(plant, design().replace(noise_share=1.5))
    assert Kind.STALE in kinds(plant, design().replace(band=None))


def test_a_held_input_must_keep_its_band_while_the_state_slides():
    # Off the x1 axis u = |x1| - |x2| only rises. Motions slide in along that axis, where it falls.
    modes = [
        Mode([[-1, 0], [-a * b, -1]], [[0], [0]], region=Polytope(-np.diag([a, b]), [0, 0]))
        for a in (1, -1)
        for b in (1, -1)
    ]
    plant = PWASystem(modes, box(2), inputs=box(1), loop={"sample_time": 0.1})
    design = gauge(DIAMOND, [0, 1, -1, 1, -1], level=1, decay_rate=0.5)
    assert kinds(plant, design.replace(band=np.outer(design.lyapunov, [1, 0]))) == {
        Kind.STALE_SLIDING
    }
    # On the axis the edge is (1 + s a) |x1|, and it falls at that rate: H (1 + a) <= a.
    for above, found in (1 / 9 + 1e-9, set()), (1 / 9 - 1e-9, {Kind.STALE_SLIDING}):
        band = [[0, 0], [1, above], [1, 1], [1, above], [1, 1]]
        assert kinds(plant, design.replace(band=band)) - {Kind.STALE} == found


def test_the_target_is_tight():
    # With u off by d, V' = -V + d, which is at most -V / 2 from V = 2 d.
    plant, design = integrator(input_error=0.125), proportional(level=1, decay_rate=0.5)
    assert not kinds(plant, design.replace(target_level=0.25 + 1e-9))
    assert kinds(plant, design.replace(target_level=0.25 - 1e-9)) == {Kind.TOO_SLOW}
    assert not pwactl.verify(plant, design.replace(target_level=0))
    for vacuous in 1, 2, -1:
        assert Kind.BAD_TARGET in kinds(plant, design.replace(target_level=vacuous))

    certificate = pwactl.certify(plant, proportional())
    assert certificate.target.reach == pytest.approx([1.1 * 0.125])
    slowest = np.log((1 - 0.125) / (certificate.target_level - 0.125))
    assert slowest <= certificate.settling_bound() <= 1.6 * slowest
    assert certificate.decay_bound([1 - 1e-9], 1e3) == certificate.target_level
    t = np.linspace(0, 2 * slowest, 50)
    worst = np.maximum(0.125 + 0.875 * np.exp(-t), certificate.target_level)
    assert (certificate.shells.bound(1.0, t) >= worst).all()
    assert (certificate.shells.bound(1.0, t) <= 1.2 * worst).all()
    assert (
        np.isnan(certificate.shells.bound(5, 0)) and certificate.shells.time_between(5, 1) == np.inf
    )


def test_the_targets_reach_is_true_far_from_the_origin():
    plant = PWASystem(
        [Mode([[0]], [[1]])], Polytope.box([1e6 - 2], [1e6 + 2]), box(1), set_point=[1e6]
    )
    design = proportional(target_level=1e-11)
    moved = Triangulation(design.mesh.vertices + 1e6, design.mesh.simplices)
    assert 1e-11 <= pwactl.certify(plant, design.replace(mesh=moved)).target.reach[0] < 1.001e-11


def test_noise_needs_its_share_of_the_band_and_a_collar():
    plant = integrator(size=1, measurement_error=0.125)
    design = proportional(
        points=(-1.5, -1, 0, 1, 1.5),  # The collar is outside the domain.
        band=np.full((5, 2), 0.125),
        noise_share=1,
        outer_level=1.125,
        level=1,
        decay_rate=0.5,
        target_level=0.26,
    )
    assert not kinds(plant, design)
    assert kinds(plant, design.replace(noise_share=1 - 1e-9)) == {Kind.NOISY}
    assert kinds(plant, design.replace(outer_level=1.125 - 1e-9)) == {Kind.NO_COLLAR}
    assert kinds(plant, design.replace(outer_level=1)) == {Kind.NO_COLLAR}
    assert kinds(plant, design.replace(outer_level=1.6)) == {Kind.OPEN_FACET}
    steep = design.replace(control=[1.5, 1, 0, -1, -1.6])
    assert kinds(plant, steep) == {Kind.NOISY}
    assert kinds(plant.replace(inputs=box(1, 1.2)), design) == {Kind.INPUT_LIMIT}

    certificate = pwactl.certify(plant, design)
    assert certificate.region.share == 1 and len(certificate.mesh.simplices) == 4
    assert certificate.controller([1.1]) == pytest.approx([-1.1])
    assert not certificate.region.contains([1.1])


def test_a_design_with_no_collar_gives_up_its_border():
    plant = integrator(measurement_error=0.01, sample_time=0.1)
    certificate = pwactl.certify(plant, proportional())
    assert certificate.level == pytest.approx(0.99)
    assert 0.01 < certificate.target.reach[0] < 0.08


def test_dry_friction_rests_in_a_target():
    modes = [Mode([[0]], [[1]], [0.1]), Mode([[0]], [[1]], [-0.1])]
    plant = PWASystem.from_slabs("x1", [0], modes, box(1), inputs=box(1))
    certificate = pwactl.certify(plant, proportional())
    assert certificate.level == 1 and certificate.target.reach[0] < 1e-6
    noisy = plant.with_loop(sample_time=0.02, measurement_error=0.02)
    assert pwactl.certify(noisy, proportional()).level == pytest.approx(0.98)


def test_a_file_keeps_the_loops_claims_and_needs_them():
    plant = integrator(measurement_error=0.01, sample_time=0.1, delay=0.02, input_error=0.003)
    certificate = pwactl.certify(plant, proportional())
    data = json.loads(json.dumps(certificate.to_dict()))
    assert data["version"] == 2
    assert ClosedLoopCertificate.from_dict(data).to_dict() == data
    assert pickle.loads(pickle.dumps(certificate)).to_dict() == data
    for key in "band", "target_level", "outer_level", "noise_share":
        with pytest.raises(pwactl.VerificationError):
            ClosedLoopCertificate.from_dict({k: v for k, v in data.items() if k != key})
    with pytest.raises(pwactl.InputError, match="band"):
        ClosedLoopCertificate.from_dict(data | {"band": data["band"][1:]})
    with pytest.raises(pwactl.InputError, match="band: is too wide"):
        ClosedLoopCertificate.from_dict(data | {"band": np.full((3, 2, 1), 1.7e308).tolist()})

    assert certificate.verify(plant.nominal())
    assert not certificate.verify(plant.with_loop(sample_time=0.3))
    assert pwactl.certify(plant.nominal(), proportional()).to_dict()["version"] == 1
