"""A message names only a cause that has been established."""

import pytest
from paper_plants import box, damped, linear

import pwactl


class Idle(pwactl.Phase):
    """A search that finds nothing."""

    def run(self, task, candidate):
        return iter(())


def error_of(system, **options):
    with pytest.raises(pwactl.SynthesisError) as caught:
        pwactl.Synthesizer(system, **options).run()
    return caught.value


@pytest.mark.parametrize(
    "system",
    [
        pwactl.NonlinearSystem(["-x1^3"], box(1)),
        pwactl.NonlinearSystem(["x2 - x1^3", "-x1 - x2^3"], box(1, 1)),
        pwactl.NonlinearSystem(["-x1^3", "u1"], box(1, 1), box(1)),
    ],
)
def test_a_plant_that_is_stable_but_not_exponentially_is_told_so(system):
    error = error_of(system)
    assert "not exponentially" in str(error) and "stabilizable" not in str(error)
    assert error.reason == "outside_theory"


def test_of_a_nonlinear_plant_only_the_linearisation_is_called_unstabilizable():
    """A continuous feedback does stabilize this one, but none with a finite gain."""
    error = error_of(pwactl.NonlinearSystem(["u1", "x2 - x1^3"], box(1, 1), box(1)))
    assert "linearisation is not stabilizable" in str(error)


def test_another_mode_that_is_merely_stable_is_no_gap():
    modes = [([[1, 0], [0, 0]], [0, 1]), ([[-1, 0], [0, 0]], [0, 1], [1, 0])]
    error = error_of(pwactl.PWASystem.from_slabs("x1", [0.5], modes, box(1, 1), box(1)))
    assert error.reason == "not_stabilizable" and "gap" not in str(error)


@pytest.mark.parametrize(
    ("system", "known"),
    [
        (damped(), "is stabilizable"),
        (linear([[0, 1], [-1, -0.002]]), "is stable"),
        (linear([[-1]], [[1]], inputs=pwactl.Polytope.box([0], [1])), "lies on a limit"),
        (pwactl.PWASystem.from_slabs("x1", [0], [pwactl.Mode([[-1]])] * 2, box(1)), "2 modes meet"),
    ],
)
def test_a_failed_search_does_not_blame_the_plant(system, known):
    error = error_of(system, method=[Idle()])
    assert known in str(error) and "not be stabilizable" not in str(error)
    assert error.reason == "budget_spent"


def test_a_gain_that_is_stable_but_slow_is_told_the_rate():
    system = pwactl.load_problem("astrom_scalar")
    error = error_of(system, controller=pwactl.SaturatedGain(system, [-2]), decay_rate=3)
    assert "real part -1 at the set point, too slow for the decay rate 3" in str(error)
