"""The claim that the header states holds for the compiled code."""

import re
from functools import cache

import numpy as np
import pytest
from benchmarks.native import NativeController
from loop_designs import mass_in_wind, sampled_sliding
from proof_designs import box, fan, gauge, ring
from sample_meshes import lifted_hull, points_in
from second_checker import checked_share
from tools import needs

import pwactl
from pwactl import Candidate, InputError, Mode, Polytope, PWASystem, Triangulation
from pwactl.geometry.refine import cut
from pwactl.proof.bounds.precision import PRECISIONS
from pwactl.proof.covered import CoveredClaim, argument_shift, input_rounding
from pwactl.use.c_export.claim import covered_claim
from pwactl.use.cli import main

pytestmark = needs("gcc")


def integrator(points, values, control, centre=0.0, **loop):
    """x' = u on the line, in this loop."""
    domain = Polytope.box([centre - 2], [centre + 2])
    plant = PWASystem([Mode([[0]], [[1]])], domain, box(1, 2), set_point=[centre], loop=loop)
    cells = np.c_[: len(points) - 1, 1 : len(points)]
    return plant, Candidate(Triangulation(centre + np.c_[points], cells), values, control)


def proportional(**loop):
    """u = -x with V = |x|, which the proof takes up to an age of 1/4."""
    return pwactl.certify(*integrator([-1, 0, 1], [1, 0, 1], [1, 0, -1], **loop))


@cache
def planar(noise=0.0):
    """x' = g u under u = -x, for g within 10% of 1. The region is a regular polygon."""
    plant = PWASystem(
        [Mode(np.zeros((2, 2)), [["g", 0], [0, "g"]])],
        box(2),
        box(2),
        parameters={"g": "1 +- 10%"},
        loop={"sample_time": 0.05, "delay": 0.025, "measurement_error": noise},
    )
    mesh = fan(ring(12))
    design = gauge(mesh, -mesh.vertices)
    if noise:
        band = np.multiply.outer(0.2 * design.lyapunov + 5 * noise, np.ones((2, 2)))
        design = design.replace(band=band, noise_share=0.3, level=0.95, target_level=0.05)
    return pwactl.certify(plant, design)


def compiled(certificate, folder, precision):
    written = pwactl.export_c(certificate, folder, precision=precision)
    return written, NativeController(folder, certificate.system.n_inputs, precision)


@cache
def identity_on_slivers(n):
    """u = x, so the C returns the very point that it interpolates at."""
    mesh, values = lifted_hull(n, {2: 30, 3: 12, 4: 6}[n])
    for offset in 0.05 + np.array([0, 1e-12, 3e-8, 1e-6][: 6 - n]):
        mesh, carry = cut(mesh, np.arange(1.0, n + 1), offset)
        values = carry @ values
    plant = PWASystem([Mode(-np.eye(n), np.zeros((n, n)))], box(n), box(n))
    return pwactl.certify(plant, Candidate(mesh, values, mesh.vertices))


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("n", [2, 3, 4])
def test_no_state_falls_between_slivers_or_passes_the_bound(n, precision, tmp_path):
    certificate, random = identity_on_slivers(n), np.random.default_rng(0)
    controller, real = compiled(certificate, tmp_path, precision)[1], PRECISIONS[precision]
    on_faces = points_in(certificate.mesh, 20_000)
    nudged = on_faces * (1 + real.epsilon * random.integers(-3, 4, on_faces.shape))
    least = np.finfo(real.dtype).smallest_subnormal
    underflowing = np.where(random.random(on_faces.shape) < 0.5, on_faces, least)
    states = np.vstack([on_faces, nudged, underflowing, -underflowing])
    states = states[certificate.lyapunov(states) < 0.999 * certificate.level]
    statuses, inputs = controller(states)
    errors, bound = np.abs(inputs - states).max(axis=0), input_rounding(certificate, real)
    assert len(states) > 20_000 and not statuses.any()
    assert (errors <= bound).all() and (bound < 2 * argument_shift(certificate, real)).all()


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("noise", [0.0, 0.002])
def test_the_claim_is_the_certificates_but_for_a_hair(noise, precision, tmp_path):
    certificate = planar(noise)
    written = pwactl.export_c(certificate, tmp_path, precision=precision)
    proven, header = written.proven, written.files[0].read_text()
    loop, real = proven.system.loop, PRECISIONS[precision]
    assert (
        proven.verify() and proven.system.with_loop(certificate.system.loop) == certificate.system
    )
    if noise:
        assert (loop.measurement_error > noise + argument_shift(certificate, real)).all()
        assert (loop.input_error > 4 * real.epsilon).all()
    else:
        assert (loop.input_error >= input_rounding(certificate, real)).all()
    assert proven.level == certificate.level if noise else 1 - 1e-5 < proven.level < 1
    assert ("all of the certificate's" in header) == bool(noise)
    assert proven.decay_rate > 0.95 * certificate.decay_rate
    assert 0 < proven.target_level - certificate.target_level < 2e-3
    for text in "at most 0.05 ", "at most 0.025 ", f"x[1] at most {noise}", "g from 0.9 to 1.1":
        assert text in header
    assert f"max({proven.target_level!r}, V(x(0)) exp(-{proven.decay_rate!r} t))" in header
    ends = np.array(re.findall(r"x\[\d\] from (\S+) to (\S+)", header), float).T
    excess = ends / proven.target.bounds - 1  # The set point is 0, so outward is away from 0.
    assert (excess >= 0).all() and (excess < 0.01).all()


def test_only_the_exported_law_can_be_claimed_and_only_clear_of_the_border():
    certificate, real = proportional(sample_time=0.1), PRECISIONS["float"]
    proven = covered_claim(certificate, real).certificate.candidate
    other_law = proven.replace(control=0.9 * proven.control)
    claim = CoveredClaim(certificate, real, other_law, False, proven.level)
    assert (claim.certificate.controller.values == certificate.controller.values).all()
    for clear_level in 1, proven.level:
        with pytest.raises(InputError, match="may leave the mesh"):
            CoveredClaim(certificate, real, proven.replace(level=1), False, clear_level)
    with pytest.raises(pwactl.VerificationError):  # It has no target set, and so no room.
        CoveredClaim(certificate, real, proven.replace(target_level=0), False, proven.level)


def test_runs_of_the_compiled_float_obey_the_header(tmp_path):
    """Between samples x' = g u is solved exactly. Noise and g jump between their extremes."""
    written, controller = compiled(planar(0.002), tmp_path, "float")
    proven, random = written.proven, np.random.default_rng(0)
    x = proven.region.boundary.mean(axis=1).repeat(20, axis=0) * (1 - 1e-9)
    start, held = proven.lyapunov(x), None
    for step in range(1, 200):
        fresh = controller(x + random.choice([-0.002, 0.002], x.shape))[1]
        held = fresh if held is None else held
        x = x + 0.025 * random.choice([0.9, 1.1], (len(x), 1)) * (held + fresh)
        held, bound = fresh, start * np.exp(-proven.decay_rate * 0.05 * step)
        assert (proven.lyapunov(x) <= np.maximum(bound, proven.target_level)).all()


@pytest.mark.parametrize("design", [mass_in_wind, sampled_sliding])
def test_an_opponent_cannot_make_the_compiled_float_break_the_claim(design, tmp_path):
    written, controller = compiled(design(), tmp_path, "float")
    claim = written.proven.to_dict() | {"system": design().system.to_dict()}
    assert checked_share(claim, lambda x: controller(x)[1]) > 0.99 * design().region.share


@pytest.mark.parametrize("precision", PRECISIONS)
def test_the_collar_gets_the_controller_and_the_status_outside(precision, tmp_path):
    """The region ends at 0.95 of the polygon, and the collar at the polygon itself."""
    controller = compiled(planar(0.002), tmp_path, precision)[1]
    border = (ring(12) + np.roll(ring(12), 1, axis=0)) / 2
    for distance, status in (0.949, 0), (0.951, 1), (0.999, 1), (1.5, 1):
        statuses, inputs = controller(distance * border)
        assert (statuses == status).all()
        assert np.allclose(inputs, -min(distance, 1) * border, atol=1e-6)


def test_a_dip_of_v_in_the_collar_is_not_inside(tmp_path):
    points, values = [-2, 0, 1, 1.2, 2], [2, 0, 1, 0.5, 2]
    plant, design = integrator(points, values, -np.array(points), measurement_error=0.001)
    certificate = pwactl.certify(plant, design.replace(level=0.9, outer_level=2))
    statuses, inputs = compiled(certificate, tmp_path, "double")[1]([[0.8], [1.2]])
    assert statuses.tolist() == [0, 1] and np.allclose(inputs, [[-0.8], [-1.2]])


def test_an_offset_set_point_adds_the_arguments_own_rounding(tmp_path):
    """Floats near 500 are 3e-5 apart, and u = -x passes half of that on."""
    written = pwactl.export_c(proportional(centre=500.0, delay=0.1), tmp_path, precision="float")
    assert 1.5e-5 < written.proven.system.loop.input_error[0] < 4e-5


def test_float_is_refused_where_only_double_is_covered(tmp_path):
    """V doubles within 1e-7 of the border, where a float cannot tell inside from outside."""
    points = np.array([-1 - 1e-7, -1, 0, 1, 1 + 1e-7])
    plant, design = integrator(points, [2, 1, 0, 1, 2], -points, sample_time=0.1)
    cliff = pwactl.certify(plant, design.replace(band=np.outer(np.abs(points), [0.3, 0.3])))
    with pytest.raises(
        InputError, match=r"in float: .*1% of the region\. It does in double\. .*measurement_error"
    ):
        pwactl.export_c(cliff, tmp_path, precision="float")
    assert not list(tmp_path.iterdir())
    assert pwactl.export_c(cliff, tmp_path).proven.region.share == pytest.approx(0.5)


def test_a_design_with_no_slack_is_refused(tmp_path):
    """At an age of 1/4 only a band of exactly |x| serves, and no input error can be added."""
    plant, design = integrator([-1, 0, 1], [1, 0, 1], [1, 0, -1], sample_time=0.25 - 1e-14)
    band = [[0.999999, 1], [0, 0], [1, 0.999999]]
    tight = pwactl.certify(plant, design.replace(band=band))
    with pytest.raises(InputError, match=r"in float: rounding can move an input by"):
        pwactl.export_c(tight, tmp_path, precision="float")


def test_the_command_says_whether_the_c_is_proven(tmp_path, capsys):
    for loop, said in ({}, "not proven"), ({"sample_time": 0.1}, "proof covers this"):
        proportional(**loop).save(tmp_path / "design.json")
        assert main(["export", str(tmp_path / "design.json"), "--c", str(tmp_path)]) == 0
        header = (tmp_path / "controller.h").read_text()
        assert said in capsys.readouterr().out and said in header.lower()
        assert ("--sample-time" in header) == (not loop)


def test_arrays_hold_the_loops_claim(tmp_path):
    pwactl.export_arrays(planar(0.002), tmp_path / "design.npz")
    with np.load(tmp_path / "design.npz") as arrays:
        for name in "target_level", "outer_level", "band", "noise_share":
            assert (arrays[name] == getattr(planar(0.002).candidate, name)).all()


def test_a_limit_that_no_float_holds_is_kept(tmp_path):
    design = [-1, -0.5, 0, 0.5, 1], [1, 0.5, 0, 0.5, 1], [0.1, 0.1, 0, -0.1, -0.1]
    pwactl.export_c(
        pwactl.certify(*integrator(*design, sample_time=0.1)), tmp_path, precision="float"
    )
    for name, sign in ("least_input", -1), ("greatest_input", 1):
        text = re.search(
            name + r"\[\d*\] = \{\s*R\(([-\d.e]+)", (tmp_path / "controller.c").read_text()
        )
        assert 0.1 - 1e-8 < sign * float(np.float32(text[1])) <= 0.1


def test_continuous_feedback_is_never_said_to_be_covered(tmp_path):
    design = integrator([-1, 0, 1], [1, 0, 1], [1, 0, -1], input_error=1e-3)
    written = pwactl.export_c(pwactl.certify(*design), tmp_path)
    assert written.proven is None and "NOT PROVEN" in written.files[0].read_text()


def test_a_collar_too_steep_for_the_status_is_refused(tmp_path):
    design = [-2, -1.5, 0, 1.5, 2], [1e5, 1.5, 0, 1.5, 1e5], [0.75, 0.75, 0, -0.75, -0.75]
    plant, candidate = integrator(*design, sample_time=0.05, measurement_error=1e-3)
    certificate = pwactl.certify(plant, candidate.replace(level=1, outer_level=1e5))
    with pytest.raises(InputError, match="lower outer_level"):
        pwactl.export_c(certificate, tmp_path, precision="float")
    assert pwactl.export_c(certificate, tmp_path).proven.level == 1
