"""Which of a plant's tolerances, delays and errors stand in the way of a certificate.

Each of them is a *source* of uncertainty. Starting from the nominal plant, the sources are put back
one at a time, the mildest first. One that ends the certificate is to blame, and stays out. Those to
blame are then scaled down together until there is a certificate again. So all that the message says
has been tried.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Collection

import numpy as np

from pwactl.plant.base import Plant
from pwactl.plant.loop import loop_entry
from pwactl.plant.values import shown

HALVINGS = 15  # The least factor tried is 2^-15. Bisection of the exponent takes four trials.


def blame(system: Plant, is_certified: Callable[[Plant], bool]) -> str | None:
    """What is to blame for there being no certificate, or None if the nominal plant has none."""
    if not is_certified(system.nominal()):
        return None
    sources = _sources(system)
    blamed = list(sources)
    for source in sources:
        others = [one for one in blamed if one != source]
        # With no others left it is the plant itself, which has failed already.
        if others and is_certified(_scaled(system, others, 0.0)):
            blamed = others

    def serves(halvings: int) -> bool:
        return is_certified(_scaled(system, blamed, 0.5**halvings))

    fewest = 1 + bisect_left(range(1, HALVINGS + 1), True, key=serves)
    factor = 0.5**fewest if fewest <= HALVINGS else 0.0
    milder = _scaled(system, blamed, factor)
    names = " and ".join(_name(system, source) for source in blamed)
    values = " and ".join(_change(system, milder, source, factor) for source in blamed)
    return (
        f"no certificate was found, and {names} {'is' if len(blamed) == 1 else 'are'} to blame. "
        f"There is one with {values}, and all else as it is"
    )


def _sources(system: Plant) -> list[tuple[str, str]]:
    """Each source as (group, name): errors, then ranges and times, each in ascending order."""
    loop, ranges = loop_entry(system.loop), system.ranges

    def relative_width(name: str) -> float:
        if (one := ranges.get(name)) is None:  # The models come last.
            return np.inf
        return (one.upper - one.lower) / abs(one.nominal) if one.nominal else 0.0

    times = sorted({"sample_time", "delay"} & set(loop), key=lambda key: (loop[key], key))
    return [
        *(("loop", key) for key in ("input_error", "measurement_error") if key in loop),
        *(("range", name) for name in sorted(system.uncertainties, key=relative_width)),
        *(("loop", key) for key in times),
    ]


def _scaled(system: Plant, sources: Collection[tuple[str, str]], factor: float) -> Plant:
    """The plant with these ``sources`` at ``factor`` times their size."""
    loop = {key: getattr(system.loop, key) * factor for group, key in sources if group == "loop"}
    names = [name for group, name in sources if group == "range"]
    return system.widened(factor, names).with_loop(**loop, included_dead_time=0)


def _name(system: Plant, source: tuple[str, str]) -> str:
    group, name = source
    if group == "loop":
        return "the " + name.replace("_", " ")
    return f"the range of {name}" if name in system.ranges else "the spread of the models"


def _change(system: Plant, milder: Plant, source: tuple[str, str], factor: float) -> str:
    group, name = source
    if group == "loop":
        new, old = (getattr(one.loop, name) for one in (milder, system))
        new, old = (shown(value) if np.ndim(value) else f"{value:.6g}" for value in (new, old))
        return f"{name} = {new} in place of {old}"
    if name not in system.ranges:
        return f"the models at {factor:.3g} times their distance from their mean"
    old, new = system.ranges[name], system.ranges[name].widened(factor)
    return (
        f"{name} from {new.lower:.6g} to {new.upper:.6g} in place of {old.lower:.6g} to "
        f"{old.upper:.6g}"
    )
