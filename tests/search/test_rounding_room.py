"""A design for a sampled loop leaves the room that its C needs in ``float``."""

import numpy as np
import pytest

import pwactl
from pwactl import Mode, Polytope, PWASystem, Synthesizer
from pwactl.proof.bounds.precision import FLOAT
from pwactl.proof.covered import argument_shift
from pwactl.search.moving_mesh.loop import float_shift

UNIT = Polytope.box([-1], [1])


def tank(offset=0.0, **loop):
    """x' = u - x, at rest 2% short of where the input ends."""
    return PWASystem(
        [Mode([[-1]], [[1]], [offset])],
        Polytope.box([offset], [offset + 1]),
        inputs=Polytope.box([0], [1]),
        set_point=[offset + 0.98],
        set_input=[0.98],
        loop={"sample_time": 0.04} | loop,
    )


def unstable(unit=1.0):
    """The edge of its region is an equilibrium under full input, so it has no slack of its own."""
    box = Polytope.box([-2 * unit], [2 * unit])
    return PWASystem([Mode([[1]], [[unit]])], box, inputs=UNIT, loop={"sample_time": 0.05})


def spiral():
    """Likewise, with a limit cycle for the edge."""
    mode, box = Mode([[0.3, 1], [-1, 0.3]], [[0], [1]]), Polytope.box([-4, -4], [4, 4])
    return PWASystem([mode], box, inputs=UNIT, loop={"sample_time": 0.02})


def two_inputs(seed):
    """They differ in strength and in units, and so in their rounding, but each ages the other."""
    random = np.random.default_rng([5, seed])
    a, b = random.normal(size=(2, 2)), random.normal(size=(2, 2)) * 10 ** random.uniform(-1, 0, 2)
    a += (random.uniform(-0.5, 0.7) - np.linalg.eigvals(a).real.max()) * np.eye(2)
    period = random.uniform(0.01, 0.08) / np.linalg.norm(np.c_[a, b], 2)
    units = 10 ** random.uniform(-2, 2, 2)
    loop = {"sample_time": period, "delay": period * random.choice([0, 1])}
    inputs = Polytope.box(-units * random.uniform(0.3, 1, 2), units)
    return PWASystem([Mode(a, b / units)], Polytope.box([-1, -1], [1, 1]), inputs=inputs, loop=loop)


@pytest.mark.parametrize(
    ("plant", "effort"),
    [
        pytest.param(tank(measurement_error=0.002), 1, id="noisy, near a limit"),
        pytest.param(tank(), 1, id="near a limit"),
        pytest.param(tank(offset=100.0), 1, id="far from 0"),
        pytest.param(tank(offset=110.0), 1, id="with inputs that span little"),
        pytest.param(unstable(), 1, id="unstable"),
        pytest.param(unstable(unit=1e-4), 1, id="in other units"),
        pytest.param(spiral(), 0.3, id="two states"),
        *(pytest.param(two_inputs(seed), 1, id=f"two inputs, {seed}") for seed in (13, 17, 30)),
    ],
)
@pytest.mark.slow
def test_a_design_exports_in_float(plant, effort, tmp_path):
    certificate = Synthesizer(plant, effort=effort).run()
    proven = pwactl.export_c(certificate, tmp_path, precision="float").proven
    assert proven.region.volume > 0.99 * certificate.region.volume
    assert proven.decay_rate > 0.5 * certificate.decay_rate

    reach = np.abs(certificate.mesh.vertices - plant.set_point).max(axis=0)
    expected = float_shift(plant.n_states, reach, plant.set_point)
    assert (argument_shift(certificate, FLOAT) <= 1.001 * expected).all()
