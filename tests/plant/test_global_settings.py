import warnings
from contextlib import contextmanager

import flint
import numpy as np
import pytest

from pwactl import ClosedLoopCertificate, Synthesizer, example_names, load_problem
from pwactl.plant.base import dynamics_of


@contextmanager
def unusual_settings(bits):
    usual, flint.ctx.prec = flint.ctx.prec, bits
    try:
        with np.errstate(all="raise"), warnings.catch_warnings(action="error"):
            filters = list(warnings.filters)
            yield
            assert flint.ctx.prec == bits and set(np.geterr().values()) == {"raise"}
            assert warnings.filters == filters
    finally:
        flint.ctx.prec = usual


@pytest.mark.parametrize("bits", [2, 24, 300])
def test_enclosures_do_not_depend_on_them(bits):
    rng = np.random.default_rng(0)
    x, u = rng.uniform(-1, 1, (20, 3, 2)), rng.uniform(-1, 1, (20, 3, 1))

    def enclosures():
        plant = load_problem("pendulum")
        points, modes = np.hstack([x[:, 0], u[:, 0]]), np.zeros(len(x), int)
        return plant.remainder(x, u), *dynamics_of(plant).enclosure(points, modes)

    usual = enclosures()
    with unusual_settings(bits):
        np.testing.assert_equal(enclosures(), usual)


def test_plants_do_not_depend_on_them():
    usual = [load_problem(name) for name in example_names()]
    with unusual_settings(24):
        assert [load_problem(name) for name in example_names()] == usual


@pytest.mark.parametrize("name", ["pendulum", "pendulum_wall"])
def test_verdicts_do_not_depend_on_them(name, tmp_path):
    certificate = Synthesizer(load_problem(name), effort=0.1).run()
    certificate.save(tmp_path / "certificate.json")
    with unusual_settings(24):
        loaded = ClosedLoopCertificate.load(tmp_path / "certificate.json")
    assert loaded.to_dict() == certificate.to_dict()
