import numpy as np
import pytest
from proof_designs import DIAMOND, box, contracting, fan, gauge, layered, ring

import pwactl
from pwactl import InputError, Mode, PWASystem


@pytest.mark.parametrize("share", [1, 0.5, 0.05])
@pytest.mark.parametrize("n", [2, 3])
def test_a_convex_region_as_pieces_and_half_spaces(n, share):
    certificate = pwactl.certify(contracting(n), layered(n, 20))
    terminal = pwactl.terminal_ingredients(certificate, level=share * certificate.level)
    points = np.random.default_rng(0).uniform(-1, 1, (4000, n)) * share**0.5
    values = certificate.lyapunov(points)
    inside = values <= terminal.level
    held = np.array([piece.contains(points) for piece in terminal.pieces])
    affine = points @ terminal.gradients.T + terminal.offsets
    assert inside.any()
    assert (held.sum(axis=0) == inside).all()
    assert (terminal.half_spaces().contains(points) == inside).all()
    assert np.allclose(affine.max(axis=1)[inside], values[inside])
    assert np.allclose((affine * held.T).sum(axis=1)[inside], values[inside])


def test_a_star_is_not_passed_off_as_convex():
    star = fan(ring(12) * np.resize([1, 0.4], 12)[:, None])
    certificate = pwactl.certify(contracting(), gauge(star))
    terminal = pwactl.terminal_ingredients(certificate)
    assert terminal.convex_level == 0
    assert sum(piece.volume for piece in terminal.pieces) == pytest.approx(
        certificate.region.volume
    )
    with pytest.raises(InputError, match="not convex"):
        terminal.half_spaces()


def test_the_level_below_which_v_is_convex():
    mesh = pwactl.Triangulation([[-2], [0], [1], [2]], [[0, 1], [1, 2], [2, 3]])
    certificate = pwactl.certify(contracting(1), pwactl.Candidate(mesh, [2, 0, 1, 1.5]))
    assert pwactl.terminal_ingredients(certificate).convex_level == 1
    lower, upper = pwactl.terminal_ingredients(certificate, level=1).half_spaces().bounds
    assert (lower, upper) == (-1, 1)
    with pytest.raises(InputError, match="above the certified level"):
        pwactl.terminal_ingredients(certificate, level=2)


def rings(radii, values):
    """V is constant on each of some nested regular heptagons."""
    layers = 1 + np.arange(7 * len(radii)).reshape(-1, 7)
    inner, outer = layers[:-1].ravel(), layers[1:].ravel()
    after = np.roll(layers, -1, axis=1)
    simplices = [
        np.c_[0 * layers[0], layers[0], after[0]],
        np.c_[inner, after[:-1].ravel(), outer],
        np.c_[after[:-1].ravel(), outer, after[1:].ravel()],
    ]
    vertices = np.vstack([[0, 0], *(ring(7, radius=radius) for radius in radii)])
    mesh = pwactl.Triangulation(vertices, np.vstack(simplices))
    return pwactl.certify(contracting(), pwactl.Candidate(mesh, np.r_[0, np.repeat(values, 7)]))


@pytest.mark.parametrize("thickness", [1e-4, 1e-7, 1e-9, 1e-11, 1e-14])
@pytest.mark.parametrize("slivers", [1, 2, 3])
@pytest.mark.parametrize("outer_slope", [0.5, 0.999, 1, 2])
def test_slivers_neither_hide_a_dent_nor_make_one(thickness, slivers, outer_slope):
    radii = np.r_[0.5 + thickness * np.arange(slivers + 1), 1]
    kink = radii[(slivers + 1) // 2]
    certificate = rings(radii, np.minimum(radii, kink) + outer_slope * (radii - kink).clip(0))
    terminal = pwactl.terminal_ingredients(certificate)
    assert terminal.is_convex == (outer_slope >= 1)
    if not terminal.is_convex:
        assert terminal.convex_level == pytest.approx(kink)
        terminal = pwactl.terminal_ingredients(certificate, level=terminal.convex_level)
    points = certificate.region.sample(500)
    values = certificate.lyapunov(points)
    greatest = (points @ terminal.gradients.T + terminal.offsets).max(axis=1)
    assert greatest[values < terminal.level] == pytest.approx(values[values < terminal.level])


def test_gains_and_cost_weight_in_closed_form():
    """With x' = u = -2 x, V = |x|_1 falls at 2 V, and |x|_1 + |u|_1 is 3 V."""
    plant = PWASystem([Mode(np.zeros((2, 2)), np.eye(2))], box(2), box(2))
    terminal = pwactl.terminal_ingredients(
        pwactl.certify(plant, gauge(DIAMOND, -2 * DIAMOND.vertices))
    )
    assert np.allclose(terminal.gains, -2 * np.eye(2))
    assert np.allclose(terminal.feedforward, 0)
    assert terminal.cost_weight(lambda x, u: abs(x).sum() + abs(u).sum()) == pytest.approx(1.5)
    with pytest.raises(InputError, match="0 at the set point"):
        terminal.cost_weight(lambda x, u: 1 + x @ x)
