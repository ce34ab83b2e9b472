"""How slow a loop, and how wide the tolerances, a proof can bear."""

from collections.abc import Collection
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from pwactl.errors import InputError, SynthesisError
from pwactl.plant.base import Plant
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.search.parts.fit import require_kind
from pwactl.search.scaling import Scaling
from pwactl.use.study.bisection import last_certified

FIRST_SAMPLE_TIME = 0.1  # of the plant's own time scale, if its loop states none


class Margin(NamedTuple):
    """The result of ``longest_proven_sample_time`` and of ``widest_tolerance``.

    Attributes:
        value: The largest value at which a certificate was found.
        certificate: That certificate, whose plant has this value.
        failed: The least value at which none was found, or None if every value tried gave one.
    """

    value: float
    certificate: ClosedLoopCertificate
    failed: float | None


def longest_proven_sample_time(
    system: Plant, states: ArrayLike, *, tolerance: float = 0.1, **settings: Any
) -> Margin:
    """Search for the longest sample time at which a certificate's region holds some states.

    Args:
        system: The plant. Its delay, errors and ranges stay as they are.
        states: One state, or one in each row.
        tolerance: The search ends when the time is within this fraction of one that failed.
        settings: Options of ``Synthesizer``, for each trial, such as a ``controller`` of yours.
    """
    require_kind(system, Plant, "system")
    if not system.n_inputs:
        raise InputError("the plant has no input, so nothing is sampled")
    found = last_certified(
        lambda time: system.with_loop(sample_time=time),
        states,
        settings,
        start=system.loop.sample_time or FIRST_SAMPLE_TIME / Scaling.of(system).rate,
        larger_is_easier=False,
        tolerance=tolerance,
        name="sample time",
    )
    return Margin(*found)


def widest_tolerance(
    system: Plant,
    states: ArrayLike,
    *,
    parameters: str | Collection[str] | None = None,
    tolerance: float = 0.1,
    **settings: Any,
) -> Margin:
    """Search for the most by which the ranges may be widened, while a region holds some states.

    The value is a factor on each range about its nominal value: at 2, ±10% has become ±20%.

    Args:
        system: The plant. Its loop stays as it is.
        states: One state, or one in each row.
        parameters: The names of the ranges to widen. By default all, and any modes' models too.
        tolerance: The search ends when the factor is within this fraction of one that failed.
        settings: Options of ``Synthesizer``, for each trial, such as a ``controller`` of yours.
    """
    require_kind(system, Plant, "system")
    names = [parameters] if isinstance(parameters, str) else parameters
    with_tolerance(system, 1.0, names)  # refuses bad names at once

    def plant_at(factor: float) -> Plant | SynthesisError:
        try:
            return with_tolerance(system, factor, names)
        except InputError as error:  # as when a range has reached a divisor's 0
            return SynthesisError(str(error))

    found = last_certified(
        plant_at,
        states,
        settings,
        start=1.0,
        larger_is_easier=False,
        tolerance=tolerance,
        name="tolerance factor",
    )
    return Margin(*found)


def with_tolerance(system: Plant, factor: float, names: Collection[str] | None = None) -> Plant:
    """The plant with the ranges of ``names``, or with all, ``factor`` times as wide."""
    if not system.uncertainties:
        raise InputError('the plant has no range to widen. Give a parameter one, as in "2 +- 10%"')
    if names is not None and (not names or set(names) - set(system.ranges)):
        raise InputError(f"parameters: expected some of {list(system.ranges)}, got {list(names)}")
    return system.widened(factor, names)
