"""Each method of the study, timed and put in one form."""

import time
from typing import Any

import numpy as np
import shapely

import pwactl
from baselines.explicit_mpc import SAMPLE_TIME, ExplicitMPC
from baselines.rodrigues_how import best_start, ellipse, rodrigues_how
from baselines.settling import Design


def cpa_design(name: str, system: pwactl.Plant, **settings: Any) -> Design:
    """pwactl's, with the exact check in its time."""
    synthesizer = pwactl.Synthesizer(system, progress=False, **settings)
    start = time.perf_counter()
    certificate = synthesizer.run()
    seconds = time.perf_counter() - start
    region = certificate.region.polygon
    return Design(name, seconds, region, certificate.controller, certificate.decay_rate)


def mpc_design(system: pwactl.PWASystem, horizon: int) -> Design:
    """Its region is the feasible set of the Euler model, and its input is held for each step."""
    start = time.perf_counter()
    mpc = ExplicitMPC(system, horizon)
    seconds = time.perf_counter() - start
    name = f"explicit MPC, N = {horizon}"
    return Design(name, seconds, mpc.feasible_set(), mpc, sample_time=SAMPLE_TIME)


def quadratic_design(system: pwactl.PWASystem, trials: int) -> Design:
    """That of Rodrigues and How, with an empty region if it finds no positive rate."""
    matrix = best_start(system, trials)
    start = time.perf_counter()
    design = rodrigues_how(system, matrix)
    seconds = time.perf_counter() - start
    region = design.region() if design.decay_rate > 0 else shapely.Polygon()
    return Design("Rodrigues and How", seconds, region, design, design.decay_rate)


def ellipsoid_design(system: pwactl.PWASystem) -> Design:
    """The largest invariant ellipsoid of one linear gain, in the origin's mode."""
    start = time.perf_counter()
    found = pwactl.largest_ellipsoid(system)
    seconds = time.perf_counter() - start
    law = pwactl.SaturatedGain(system, found.gain)
    return Design("LMI ellipsoid", seconds, ellipse(found.matrix), law)


def lqr_design(system: pwactl.PWASystem) -> Design:
    """Saturated LQR claims no region, so it is tried from the whole domain."""
    start = time.perf_counter()
    law = pwactl.SaturatedGain.lqr(system)
    seconds = time.perf_counter() - start
    return Design("saturated LQR", seconds, shapely.box(*np.ravel(system.domain.bounds)), law)
