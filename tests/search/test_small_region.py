"""The comparison with saturated LQR, against shares that are known in closed form."""

import numpy as np
import pytest
from proof_designs import DIAMOND, box, contracting

import pwactl
from pwactl import Candidate, Mode, NonlinearSystem, PWASystem, Triangulation
from pwactl.search.small_region import SmallRegionWarning, lqr_share, small_region_message
from pwactl.use.summary import summary


def linear(a, b, size, limit):
    return PWASystem([Mode(a, b)], box(len(a), size), box(len(b[0]), limit))


@pytest.mark.parametrize(
    ("plant", "share"),
    [
        (linear([[1]], [[1]], 4, 1), 1 / 4),
        (linear([[1e6]], [[1e3]], 4e-3, 1), 1 / 4),  # the same, in other units
        (linear([[0, 1], [-1, -2e-4]], [[0], [1]], 1, 1e-3), np.pi / 4),  # the unit disc
        (linear([[1, 1], [0, -1e4]], [[0], [1e4]], 2, 1), 1 / 2),  # a fast actuator
        (linear(np.diag([1.0, -1, -2, -1, -2, -3]), np.eye(6, 1), 4, 1), 1 / 4),
        (NonlinearSystem(["x1**3 + u1"], box(1, 2), box(1, 1)), 0.5**0.5 / 2),  # where x**3 = x / 2
    ],
)
def test_the_share_that_lqr_brings_home(plant, share):
    assert lqr_share(plant).share == pytest.approx(share, abs=0.03)


def test_there_is_none_without_an_input():
    assert lqr_share(contracting()) is None


def design(size):
    """Of x' = u under u = -x, which brings the whole box home."""
    mesh = Triangulation(size * DIAMOND.vertices, DIAMOND.simplices)
    return Candidate(mesh, [0, 1, 1, 1, 1], -mesh.vertices)


PLANT = linear(np.zeros((2, 2)), np.eye(2), 1, 1)


class Given(pwactl.Phase):
    name = "given"

    def __init__(self, size):
        self.size = size

    def run(self, task, candidate):
        yield design(self.size)


def test_a_small_region_gets_a_warning_and_a_line_in_the_summary():
    with pytest.warns(SmallRegionWarning, match=r"is 0.02, but .* about 1 .* Try") as caught:
        certificate = pwactl.Synthesizer(PLANT, method=[Given(0.2)], max_simplices=1000).run()
    assert dict(summary(certificate))["small region"] == str(caught[0].message)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options",
    [
        {"decay_rate": 0.5},
        {"max_simplices": 4},
        {"max_steps": 1},
        {"effort": 0.1},
        {"mesh": design(0.2).mesh},
        {"controller": lambda x: -x},
        {"constraints": pwactl.GainBound(2)},
    ],
    ids=lambda options: next(iter(options)),
)
def test_the_users_own_choice_gets_none(options):
    certificate = pwactl.Synthesizer(PLANT, method=[Given(0.2)], **options).run()
    assert certificate.region.share == pytest.approx(0.02, rel=0.01)
    assert small_region_message(certificate) is None


@pytest.mark.filterwarnings("error")
def test_a_small_region_at_the_plants_limit_gets_none():
    certificate = pwactl.Synthesizer(linear([[1]], [[1]], 20, 1)).run()
    assert certificate.region.share == pytest.approx(0.05, rel=0.05)
