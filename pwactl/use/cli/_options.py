"""Types of the values that several commands take."""

import argparse
import math
import re
from collections.abc import Callable
from typing import Any

from pwactl.errors import InputError


def words(text: str) -> list[str]:
    """The entries of a list, apart by commas or spaces, with or without brackets."""
    if found := re.search(r"(?<![\w.])\d+,0\d+", text):
        raise argparse.ArgumentTypeError(
            f"{found[0]!r} is ambiguous: a comma parts two numbers, so write one as 0.05 or 1000"
        )
    return re.split(r"\s*,\s*|\s+", text.strip("[]() "))


def numbers(text: str) -> list[float]:
    """A list of finite numbers."""
    try:
        values = [float(word) for word in words(text)]
    except ValueError:
        values = [math.nan]
    if not all(map(math.isfinite, values)):
        raise argparse.ArgumentTypeError(f"expected finite numbers such as 1,-0.5, got {text!r}")
    return values


def positive(text: str) -> float:
    """One finite number above zero."""
    values = numbers(text)
    if len(values) != 1 or values[0] <= 0:
        raise argparse.ArgumentTypeError(f"expected one number above 0, got {text!r}")
    return values[0]


def from_zero(text: str) -> float:
    """One finite number from zero up."""
    values = numbers(text)
    if len(values) != 1 or values[0] < 0:
        raise argparse.ArgumentTypeError(f"expected one number from 0 up, got {text!r}")
    return abs(values[0])


def named(text: str) -> dict[str, float]:
    """Numbers by name, as in ``load=0.5,mass=2``."""
    parts = re.split(r",(?=[^,=]*=)", text.strip())
    pairs = [part.partition("=") for part in parts]
    if not all(name.strip() and sign for name, sign, _ in pairs):
        raise argparse.ArgumentTypeError(f"expected NAME=NUMBER, such as load=0.5, got {text!r}")
    values = {name.strip(): numbers(value) for name, _, value in pairs}
    if len(values) < len(pairs) or any(len(value) != 1 for value in values.values()):
        raise argparse.ArgumentTypeError(
            f"expected one number for each name, with a point for decimals, got {text!r}"
        )
    return {name: value for name, (value,) in values.items()}


def listed_or_named(text: str) -> list[float] | dict[str, float]:
    """A list of numbers, or some by name."""
    return named(text) if "=" in text else numbers(text)


def timed(convert: Callable[[str], Any]) -> Callable[[str], tuple[float, Any]]:
    """The type of ``TIME:VALUE``, or of a value alone, which holds from the time 0."""

    def step(text: str) -> tuple[float, Any]:
        time, colon, value = text.rpartition(":")
        return from_zero(time) if colon else 0.0, convert(value)

    return step


def schedule(steps: list[tuple[float, Any]], flag: str) -> dict[float, Any]:
    """The ``steps`` of a repeated ``flag``, by their times. Those that name others are joined."""
    by_time: dict[float, Any] = {}
    for time, value in steps:
        if (other := by_time.get(time)) is not None:
            if not (isinstance(value, dict) and isinstance(other, dict)) or other.keys() & value:
                raise InputError(
                    f"{flag}: two are for the same time. Give each its own, as T:VALUE"
                )
            value = other | value
        by_time[time] = value
    return by_time
