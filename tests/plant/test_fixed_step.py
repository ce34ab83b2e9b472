import numpy as np
import pytest

from pwactl.plant.fixed_step import FixedStep


def test_it_is_exact_for_a_stiff_affine_field():
    poles, rest, starts = np.array([-1e6, 0.5]), np.array([2, -1]), np.array([[1.0, 1], [0, -3]])
    ends = FixedStep(2, 2, np.diag(poles))(lambda x: poles * (x - rest), starts)
    assert ends == pytest.approx(rest + np.exp(2 * poles) * (starts - rest))


@pytest.mark.parametrize("linear", [None, np.eye(1)])
def test_it_is_of_second_order(linear):
    def error(count):
        x, step = np.array([[0.1]]), FixedStep(1 / count, 1, linear)
        for _ in range(count):
            x = step(lambda x: x - x**2, x)
        return x.item() - 1 / (1 + 9 / np.e)

    assert error(20) / error(40) == pytest.approx(4, rel=0.05)
