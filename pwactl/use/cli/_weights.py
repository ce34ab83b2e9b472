"""The flags for the weights Q and R, which ``synthesize`` and ``study`` share."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from pwactl.use.cli._options import numbers

if TYPE_CHECKING:
    from pwactl.plant.base import Plant
    from pwactl.search.parts.quadratic_cost import QuadraticCost


def add_weights(add: Callable[..., Any]) -> None:
    """Add the two flags, by a parser's ``add_argument``."""
    add(
        "--state-weights",
        metavar="Q1,Q2,...",
        type=numbers,
        help="design for the integral of x'Qx + u'Ru: the diagonal of Q, in the plant's units",
    )
    add("--input-weights", metavar="R1,...", type=numbers, help="the diagonal of R, likewise")


def quadratic_cost(
    system: Plant,
    state_weights: list[float] | None = None,
    input_weights: list[float] | None = None,
    input_weight_factor: float | None = None,
) -> QuadraticCost | None:
    """The cost that the flags ask for, or None if none is given."""
    from pwactl.search.parts.quadratic_cost import QuadraticCost
    from pwactl.search.scaling import Scaling

    if input_weight_factor is not None:
        plain = input_weights or Scaling.of(system).input ** -2
        input_weights = [input_weight_factor * float(weight) for weight in plain]
    if state_weights is None and input_weights is None:
        return None
    return QuadraticCost(state_weights, input_weights)
