"""What a safety filter did during a run."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pwactl._arrays import Floats, Indices, Mask, frozen

FIELDS = ("state", "wanted", "applied", "inside")
"""A controller whose memory is a record with these fields is a filter, or ends in one."""

_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class Filtering:
    """A safety filter's work in one run, with a row for each sample.

    Under continuous feedback there is a row for each of the run's own times.

    Attributes:
        times: Of the samples.
        estimate: The state as the filter knew it: measured, or estimated by its observer.
        wanted: The input that it was asked for.
        applied: The input that it gave, which reaches the plant after the loop's delay.
        inside: Whether that state was in the region.
        end: The run's final time.
    """

    times: Floats
    estimate: Floats
    wanted: Floats
    applied: Floats
    inside: Mask
    end: float

    @classmethod
    def of(cls, times: Floats, records: np.ndarray, end: float) -> Filtering:
        """From the filter's memory after its step at each of ``times``."""
        estimate, wanted, applied, inside = (frozen(records[name].copy()) for name in FIELDS)
        return cls(frozen(times), estimate, wanted, applied, inside, end)

    def latest(self, times: Floats) -> Indices:
        """The row of the last sample at or before each of ``times``."""
        return np.searchsorted(self.times, times * (1 + _ROUNDING), "right") - 1

    @property
    def correction(self) -> Floats:
        """``applied - wanted``."""
        return self.applied - self.wanted

    @cached_property
    def acted(self) -> Mask:
        """Whether it changed any input, be it only to keep the input's own limits."""
        return frozen((self.applied != self.wanted).any(axis=1))

    @cached_property
    def stretches(self) -> Floats:
        """When each spell of changed inputs begins and ends, (k, 2)."""
        edges = np.flatnonzero(np.diff(self.acted, prepend=False, append=False))
        return frozen(np.r_[self.times, self.end][edges].reshape(-1, 2))

    @property
    def share(self) -> float:
        """The share of the run's time for which it acted."""
        return float(np.diff(self.stretches).sum() / self.end) if self.end else 0.0

    def __repr__(self) -> str:
        return (
            f"<Filtering: acted {self.share:.0%} of the time, in {len(self.stretches):,} stretches>"
        )
