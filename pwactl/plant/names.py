"""The names and units of states and inputs."""

from collections.abc import Sequence

from pwactl.errors import InputError
from pwactl.plant.values import quoted


def default_names(symbol: str, count: int) -> tuple[str, ...]:
    """x1, x2, ... for the ``symbol`` x."""
    return tuple(f"{symbol}{index + 1}" for index in range(count))


def one_each(
    given: Sequence[str] | None, default: tuple[str, ...], field: str, each: str
) -> tuple[str, ...]:
    """The ``given`` words, which must be as many as the ``default`` ones that they replace."""
    if given is not None and len(given) != len(default):
        raise InputError(
            f"{field}: expected one for each {each} ({len(default)}), got {len(given)}"
        )
    return default if given is None else tuple(given)


def require_distinct(names: Sequence[str]) -> None:
    """Refuse a blank name, or one that two states or inputs share."""
    for index, name in enumerate(names):
        if not name or name in names[:index]:
            raise InputError(f"states, input_names: the name {quoted(name)} is blank or repeated")


def labels(names: Sequence[str], units: Sequence[str]) -> tuple[str, ...]:
    """Each name with its unit, as in ``angle [rad]``."""
    return tuple(f"{n} [{unit}]" if unit else n for n, unit in zip(names, units, strict=True))
