"""Small plants and designs for the tests of the paper's method."""

from functools import cache

import numpy as np

import pwactl


def box(*half_widths):
    return pwactl.Polytope.box(-np.array(half_widths, float), np.array(half_widths, float))


def linear(a, b=None, limit=1.0, **keywords):
    inputs = None if b is None else box(*[limit] * np.shape(b)[1])
    keywords = {"domain": box(*[1] * len(a)), "inputs": inputs} | keywords
    return pwactl.PWASystem([pwactl.Mode(a, b)], **keywords)


@cache
def damped():
    return linear([[0, 1], [-1, -1]], [[0], [1]])


def with_jump(lower_drift=1.5):
    """Both sides of x2 = 0.5 push toward it near x1 = 0, so motion slides there."""
    a, b = [[-1, 0.5], [0, -1]], [[0], [1]]
    modes = [
        pwactl.Mode(a, b, region=pwactl.Polytope([[0, 1]], [0.5])),
        pwactl.Mode(a, b, [0.3, -lower_drift], region=pwactl.Polytope([[0, -1]], [-0.5])),
    ]
    return pwactl.PWASystem(modes, box(1, 1), box(1))


class Never(pwactl.RefinementPolicy):
    def refine(self, system, candidate):
        return None


def quick(system, **options):
    """The paper's method on one coarse mesh."""
    return pwactl.Synthesizer(system, **{"method": "paper", "refinement": Never()} | options)


@cache
def certificate():
    return quick(damped()).run()


def first(system, size=0.6):
    return pwactl.LQRInitializer().initialize(system, system.triangulate(size))
