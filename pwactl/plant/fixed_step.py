"""A quick step of fixed length along x' = f(x), for estimates that follow thousands of states.

It is the midpoint rule, with a given linear part A of f integrated exactly:

    middle = x + R(h / 2) f(x),
    x     <- x + R(h) (f(middle) - A (middle - x)),        R(h) = (exp(h A) - I) / A.

That is of second order, and exact for f = A x + c, however stiff or lightly damped. With A = 0,
R(h) is h. It controls no error and sees no switch or sliding, as the simulator's steps must.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import expm

from pwactl._arrays import Floats


class FixedStep:
    """Steps of this ``length``, for n states. ``linear`` is A, (n, n), and 0 by default.

    Attributes:
        response: R(length), (n, n).
    """

    def __init__(self, length: float, n: int, linear: Floats | None = None) -> None:
        self._linear = np.zeros((n, n)) if linear is None else linear
        generator = np.block([[length * self._linear, np.eye(n)], [np.zeros((n, 2 * n))]])
        self._half_response = length * expm(generator / 2)[:n, n:]
        self.response = length * expm(generator)[:n, n:]

    def __call__(self, velocity: Callable[[Floats], Floats], x: Floats) -> Floats:
        """The states ``x``, (k, n), one step later."""
        to_middle = velocity(x) @ self._half_response.T
        return x + (velocity(x + to_middle) - to_middle @ self._linear.T) @ self.response.T
