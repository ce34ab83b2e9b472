"""The loop that a safety filter is proven for. It covers the stated loop, with the C in it.

The filter acts on a state that is measured or estimated, and that its C then reads with a little
rounding. To the kernel all of that is one measurement error, the *state error*.
"""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, finite_array
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.proof.candidate import Candidate
from pwactl.proof.observer import Observer, with_rounded_sums


def checked_state_error(given: ArrayLike, system: Plant) -> Floats:
    """A user's or a file's ``state_error``, as one bound for each state."""
    bounds = finite_array(given, "state_error").ravel()
    if len(bounds) != system.n_states or (bounds < 0).any():
        raise InputError(f"state_error: expected {system.n_states} numbers from 0: {given!r:.60}")
    return bounds


def known_error(system: Plant, observer: Observer | None) -> Floats:
    """(n,): the most error in a state that the filter is told, the first one included."""
    if system.sensors is None:
        return system.loop.measurement_error
    if observer is None:
        raise InputError("observer: is missing, though the plant has sensors")
    if len(observer.error) != system.n_states:
        raise InputError(f"observer: has {len(observer.error)} states, not {system.n_states}")
    return np.maximum(observer.error, observer.start_error)


def filtered_plant(system: Plant, state_error: Floats) -> Plant:
    """``system`` with every state measured to within ``state_error``, and its sums in ``float``."""
    plant = system.with_loop(sensors=None, measurement_error=state_error)
    return with_rounded_sums(plant) if plant.loop.sample_time else plant


def misfits(design: Candidate, own: Plant, other: Plant) -> Iterator[str]:
    """Why a filter that was made for its ``own`` plant does not run as an ``other`` one assumes.

    A filter is more than its table. It clips to its own plant's plain limits, sums that plant's
    kept states, and tells its observer that plant's start input.
    """
    if not _keeps_plain_limits(design, own, other):
        yield "the filter clips to its own plant's input limits, and may pass this plant's"
    if (own.kept or other.kept) and _sums(own) != _sums(other):
        yield "the filter sums other kept states than this plant's, or at another sample time"
    if own.sensors is not None and (own.start_input != other.start_input).any():
        yield "the filter's observer assumes another start input than this plant's"


def _keeps_plain_limits(design: Candidate, own: Plant, other: Plant) -> bool:
    """Whether each of the other's follows from one of its own, or from the range that it passes."""
    assert design.interval is not None and own.inputs is not None and other.inputs is not None
    least, most = design.interval[:, 0].min(axis=0), design.interval[:, 1].max(axis=0)
    least, most = np.clip([least, most], *own.limits.input_bounds)
    exact = np.frompyfunc(Fraction, 1, 1)
    return all(
        np.any((normal == own.inputs.A).all(axis=1) & (own.inputs.b <= bound))
        or exact(normal) @ exact(np.where(normal > 0, most, least)) <= Fraction(bound)
        for normal, bound in zip(other.inputs.A, other.inputs.b, strict=True)
    )


def _sums(system: Plant) -> tuple[object, ...]:
    """All that decides the values of the kept states."""
    kept = system.kept
    at_rest = kept.rates[:, : system.n_states] @ system.set_point
    return system.loop.sample_time, kept.rates.tolist(), kept.is_command.tolist(), at_rest.tolist()
