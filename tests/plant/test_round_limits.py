"""A round limit becomes a polytope inside it. A convex set is inside if all its corners are."""

import numpy as np
import pytest

from pwactl import ClosedLoopCertificate, InputError, Mode, PWASystem, Synthesizer

BOX = "abs(x1) <= 2, abs(x2) <= 2"
FREE = Mode(np.zeros((2, 2)), np.eye(2))


def limits_of(text, m=2):
    return PWASystem(
        Mode([[-1]], [[1] + [0] * (m - 1)]), "abs(x1) <= 1", text, set_input="auto"
    ).inputs


@pytest.mark.parametrize(
    ("text", "unit_ball", "centre", "kept"),
    [
        ("u1^2 + u2^2 <= 36", np.eye(2) / 6, 0, 0.98),
        ("(48/sqrt(3))^2 >= u1*u1 + u2**2", np.eye(2) * 3**0.5 / 48, 0, 0.98),
        ("sqrt(u1^2 + 4*u2^2) <= 2", np.diag([0.5, 1]), 0, 0.98),
        ("(u1^2 + u2^2)^0.5 <= 2", np.eye(2) / 2, 0, 0.98),
        ("norm([u1/1e9, u2*1e7]) <= 1", np.diag([1e-9, 1e7]), 0, 0.98),
        ("hypot(u1, u2 - 1e6) <= 1", np.eye(2), [0, 1e6], 0.98),
        ("u1^2 + 2*u1*u2 + 2*u2^2 - 2*u2 <= 3", [[0.5, 0.5], [0, 0.5]], [-1, 1], 0.98),
        ("-(u1^2 + u2^2)/4 >= -1", np.eye(2) / 2, 0, 0.98),
        ("u1^2 <= 4", [[0.5]], 0, 0.9999),
        ("norm(u1, u2, u3) <= 1", np.eye(3), 0, 0.96),
        ("norm(u1, u2, u3, u4) <= 1", np.eye(4), 0, 0.78),
    ],
)
def test_the_polytope_is_inside_and_keeps_most_of_the_radius(text, unit_ball, centre, kept):
    m = len(unit_ball)
    limits, centre = limits_of(text, m), np.broadcast_to(centre, m)
    assert np.linalg.norm((limits.vertices - centre) @ np.transpose(unit_ball), axis=1).max() < 1
    normals = np.linalg.norm(limits.A @ np.linalg.inv(unit_ball), axis=1)
    assert ((limits.b - limits.A @ centre) / normals).min() > kept


def test_the_polygon_is_the_same_in_every_release():
    """A stored plant may hold the text, and its certificate is for these very doubles."""
    limits = limits_of("u1^2 + u2^2 <= 1")
    assert len(limits.b) == 16 and set(limits.b) == {0.9807843450534987}
    assert set(np.abs(limits.A).ravel()) == {
        0.0,
        0.3826834323650897,
        0.7071067811865475,
        0.9238795325112867,
        1.0,
    }


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("u1^2 + u2^2 >= 1", "may not be convex"),
        ("u1^2 - u2^2 <= 1", "may not be convex"),
        ("u1*u2 <= 1", "may not be convex"),
        ("u1^2 <= u2", "no circle"),
        ("norm(u1, u2) >= 1", "nor a round limit"),
        ("u1^4 + u2^4 <= 1", "nor a round limit"),
        ("norm([u1, u2], 1) <= 1", "may hold only"),
        ("norm(u1, 1) <= 2", "is Euclidean"),
        ("norm(u1, u2) <= -1", "no room"),
        ("u1^2 + (u2 - 1e12)^2 <= 1", "double precision"),
        ("(1e-99*u1)^2*1e-200 + u2^2 <= 1", "double precision"),
    ],
)
def test_other_curved_limits_are_refused_with_the_cause(text, cause):
    with pytest.raises(InputError, match=f"inputs: .*{cause}"):
        limits_of(text)


def test_a_domain_may_be_round_and_a_region_may_not():
    disc = PWASystem(FREE, "x1^2 + x2^2 <= 4", "norm(u1, u2) <= 1").domain
    assert 0.97 * 4 * np.pi < disc.volume < 4 * np.pi
    with pytest.raises(InputError, match=r"region: .*Only a limit may be round"):
        PWASystem(Mode(FREE.A, FREE.B, region="x1^2 + x2^2 <= 100"), BOX, "norm(u1, u2) <= 1")


def test_a_certificate_keeps_a_round_limit_that_moves_with_the_state():
    plant = PWASystem(Mode([[1]], [[1, 1]]), "abs(x1) <= 2", "(u1 - 0.1*x1)^2 + u2^2 <= 1")
    certificate = ClosedLoopCertificate.from_dict(Synthesizer(plant, effort=0.1).run().to_dict())
    x = np.linspace(-2, 2, 401)[:, None]
    x = x[certificate.region.contains(x)]
    assert (np.linalg.norm(certificate.controller(x) - [0.1, 0] * x, axis=1) <= 1).all()
    assert 1.1 < x.max() < 2**0.5 / 1.1  # The best input gives x' = 1.1 x - sqrt(2).
