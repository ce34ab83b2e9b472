"""Files that lean on the allowances or on rounding, and sound files as other tools write them."""

from math import factorial

import numpy as np
import pytest
from proof_designs import DIAMOND, box, contracting, failed, fan, gauge, grid, joined
from second_checker import checked_share

from pwactl import (
    Candidate,
    ClosedLoopCertificate,
    Mode,
    NonlinearSystem,
    PWASystem,
    Triangulation,
    VerificationError,
    certify,
    verify,
)
from pwactl.proof.files import Contents
from pwactl.proof.propose.rates import assess


def loaded(plant, design, modes=None, **entries):
    modes = plant.modes_of(design.mesh) if modes is None else np.array(modes)
    return ClosedLoopCertificate.from_dict(Contents(plant, design, modes, {}).to_dict() | entries)


def test_a_sliver_is_judged_under_the_mode_that_holds_it_whatever_the_file_says():
    # Beyond 0.5 the second plant runs away, and the region ends a sliver farther out.
    mesh = Triangulation([[0], [-1], [0.5], [0.5 + 1e-9]], [[0, 1], [0, 2], [2, 3]])
    design = Candidate(mesh, [0, 1, 0.5, 1], decay_rate=0.5, level=1)
    safe, unsafe = (
        PWASystem.from_slabs("x1", [0.5], [Mode([[-1]]), Mode([[slope]])], box(1))
        for slope in (-2, 1)
    )
    assert loaded(safe, design, [0, 0, 0]).modes.tolist() == [0, 0, 1]
    with pytest.raises(VerificationError, match="condition 4"):
        loaded(unsafe, design, [0, 0, 0])
    with pytest.raises(VerificationError, match="leaves its mode's region"):
        loaded(safe, design, [1, 0, 1])


def test_a_fan_may_not_pass_over_an_unstable_mode_at_the_set_point():
    plant = PWASystem.from_slabs("x1", [0], [Mode(-np.eye(2)), Mode(np.eye(2))], box(2))
    design = gauge(fan([[1e-10, 0.3], [-1, 0], [-2e-10, -1]]))
    verdict = verify(plant, design.replace(decay_rate=1, level=1))
    assert failed(verdict) == {3} and "mode 1 holds the set point" in str(verdict)
    assert assess(plant, design) is None


def test_no_point_just_beyond_the_mesh_is_in_the_region():
    mesh = grid(2, 2)
    found = certify(
        contracting(2, box(2, 1)), Candidate(mesh, 0.7 * abs(mesh.vertices).max(axis=1))
    )
    along = np.linspace(0, 0.99, 2000)
    for x1, inside in (1 + 1e-11, False), (1, False), (1 - 1e-11, True):
        points = np.c_[np.full_like(along, x1), along]
        assert (found.region.contains(points) == inside).all()
        assert (np.isfinite(found.decay_bound(points, 1)) == inside).all()


@pytest.mark.parametrize("steps", [1, 3, 7, 50, 1000])
def test_underflow_does_not_flatter_the_shells_or_the_settling_bound(steps):
    height, plant = steps * 5e-324, PWASystem([Mode(-0.7 * np.eye(2))], box(2))
    found = certify(plant, Candidate(DIAMOND, [0] + [height] * 4, decay_rate=0.1, level=height))
    assert found.shells.rates.max() <= 0.7
    assert found.settling_bound(0.3) >= np.log(1 / 0.6) / 0.7


def test_a_whole_exponent_may_be_a_power():
    plant = NonlinearSystem("-x1 + x1**2**2", box(1))
    design = gauge(Triangulation([[0], [-0.1], [0.1]], [[0, 1], [0, 2]]), level=1)
    assert verify(plant, design.replace(decay_rate=0.9))
    assert failed(verify(plant, design.replace(decay_rate=0.9991))) == {4}


@pytest.mark.parametrize("notes", ["made by hand", ["one", "two"], 3])
def test_provenance_of_any_kind_is_kept(notes):
    design = gauge(DIAMOND, decay_rate=1, level=1)
    assert loaded(contracting(), design, provenance=notes).provenance == {"notes": notes}


@pytest.mark.parametrize("n", [2, 3])
def test_any_order_and_any_leftovers_give_the_same_region(n):
    random, mesh = np.random.default_rng(n), grid(n, 4)
    plant = PWASystem.from_slabs("x1", [0.5], [Mode(-np.eye(n)), Mode(-2 * np.eye(n))], box(n))
    design = Candidate(mesh, abs(mesh.vertices).sum(axis=1), decay_rate=0.9, level=0.75)
    extra = np.vstack([0.8 / n + 9 * np.eye(n + 1, n), np.zeros(n)])  # overlaps beyond the level
    cells = [len(mesh.vertices) + np.arange(n + 1)] * 2
    design = joined(design, extra, cells, [-1] * (n + 1) + [0])
    order = random.permutation(len(design.lyapunov))
    simplices = random.permuted(random.permutation(order.argsort()[design.mesh.simplices]), axis=1)
    design = design.replace(
        mesh=Triangulation(design.mesh.vertices[order], simplices), lyapunov=design.lyapunov[order]
    )
    data = Contents(plant, design, plant.modes_of(design.mesh), {}).to_dict()
    share = checked_share(data)
    assert loaded(plant, design).region.share == pytest.approx(share)
    assert share == pytest.approx((1.5 / 4) ** n / factorial(n))
