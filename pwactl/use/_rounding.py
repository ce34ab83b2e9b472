"""Printing a proven bound."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal


def safely(bound: float, *, up: bool = False) -> str:
    """A ``bound`` in four digits, rounded down or ``up`` so that it still holds."""
    context = Context(prec=4, rounding=ROUND_CEILING if up else ROUND_FLOOR)
    return f"{float(context.plus(Decimal(repr(float(bound))))):.4g}"
