"""Synthesis for arbitrary small plants ends in a certificate or in an error of pwactl's own.

``PWACTL_PLANTS=500`` runs the seeds 0 to 499, and ``PWACTL_PLANTS=100:200`` those from 100 to 199.
"""

import os

import numpy as np
import pytest
from random_plants import arbitrary_plant, voronoi_plant

import pwactl

# By default, a few quick plants. They have 1 to 3 states, 0 to 2 inputs and 1 to 12 modes.
SEEDS = [1, 5, 11, 14, 21, 23]
if asked := os.environ.get("PWACTL_PLANTS"):
    SEEDS = range(*map(int, asked.split(":")))


def has_a_controllable_or_stable_centre(system):
    """Whether the set point lies within one mode, which is clearly stable or controllable."""
    if len(system.home_modes) > 1:
        return False
    a, b = system.A[system.home_modes[0]], system.B[system.home_modes[0]]
    a, b = a * system.extent / system.extent[:, None], b / system.extent[:, None]
    a, b = a / (np.abs(a).max() or 1), b / (np.abs(b).max(initial=0) or 1)
    if np.linalg.eigvals(a).real.max() < -0.01:
        return True
    reach = np.hstack([np.linalg.matrix_power(a, k) @ b for k in range(len(a))])
    return b.size > 0 and np.linalg.svd(reach, compute_uv=False)[-1] > 0.01


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", SEEDS)
def test_synthesis_gives_a_certificate_or_says_why_not(seed, second_opinion):
    system = arbitrary_plant(seed)
    effort = 10 ** np.random.default_rng([seed, 1]).uniform(-1, 0)
    try:
        certificate = pwactl.Synthesizer(system, effort=effort).run()
    except pwactl.SynthesisError as error:
        # Such a plant has a small region under a linear law, so the search must find one.
        assert not has_a_controllable_or_stable_centre(system), error
        return
    assert 0 < certificate.region.share <= 1
    assert second_opinion(certificate) == pytest.approx(certificate.region.share)


@pytest.mark.slow
def test_regions_that_only_nearly_meet_cost_little():
    system = voronoi_plant(0)
    certificate = pwactl.Synthesizer(system, effort=0.3).run()
    assert certificate.region.share > 0.85 * pwactl.estimate_recoverable(system).share
