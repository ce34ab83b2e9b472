"""A safety filter with its proof."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, Indices
from pwactl.errors import InputError
from pwactl.geometry.cpa import CPAFunction
from pwactl.plant.base import Plant
from pwactl.proof.base import Certificate, as_notes
from pwactl.proof.bounds.rises import noise_bounds
from pwactl.proof.candidate import Candidate
from pwactl.proof.files import Contents
from pwactl.proof.filtered_loop import checked_state_error
from pwactl.proof.kernel.arithmetic import Numbers
from pwactl.proof.observer import Observer
from pwactl.proof.plain import centre_of, require_plant, require_shape
from pwactl.proof.region import Region
from pwactl.proof.verifier import completed

_PAIRS = 20_000  # of a state and an input, for ``passed``. It is then good to about 0.005.


class FilterCertificate(Certificate):
    """A safety filter, and the proof that the limits hold behind it, whatever input is wanted.

    In each sample let z be the measured or estimated state. Let the input be any one that keeps the
    plain limits, and has

        lower(z) <= u <= upper(z).

    Then every motion from ``start_region``, sliding motions included, stays in ``region`` and keeps
    the state and input limits for ever. That holds for every course of the parameters, errors and
    delays that the plant states, and for no others. ``SafetyFilter`` applies it.

    Args:
        system: The plant.
        candidate: The design to prove, which has an ``interval``. Whatever else it leaves open is
            proposed, as by ``certify``.
        observer: What gives z, with a bound on its error. A plant with sensors needs one.
        state_error: The error in z to allow for, if that is more than the loop has. The C export
            needs a little for its rounding.
        provenance: Plain data on how it was made. It is no part of the proof.

    Attributes:
        lower, upper: The ends of the interval, with one row of inputs for each vertex. They may
            pass the plain limits, and are NaN off the mesh.
        anchor: An input that lies between them and keeps the plain limits.
        centre: The state at which V is 0. It need not be the set point.
        observer: What gives z from the sensors. None if every state is measured.
        state_error: The error in z that the proof allows for.
    """

    lower: CPAFunction
    upper: CPAFunction
    anchor: CPAFunction
    centre: Floats
    observer: Observer | None
    state_error: Floats

    def __init__(
        self,
        system: Plant,
        candidate: Candidate,
        *,
        observer: Observer | None = None,
        state_error: ArrayLike | None = None,
        provenance: Mapping[str, Any] | None = None,
    ) -> None:
        require_plant(system)
        require_shape(system, candidate)
        if not isinstance(observer, Observer | None):
            raise InputError(f"observer: expected an Observer, got {type(observer).__name__}")
        if observer is not None and type(observer) is not Observer:
            raise InputError(
                f"observer: a proof cannot cover the code of {type(observer).__name__}. Give a "
                "plain Observer, whose matrices say all that it does"
            )
        error = None if state_error is None else checked_state_error(state_error, system)
        stated = Contents(system, candidate, None, as_notes(provenance), (), error, observer)
        _require_filter(stated)
        self._prove(replace(stated, candidate=completed(stated.proven_plant, candidate)))

    def _prove(self, stated: Contents) -> None:
        _require_filter(stated)
        if stated.observer is not None and stated.system.sensors is None:
            raise InputError("observer: is given, but the plant has every state measured")
        super()._prove(stated)
        lower, upper = (CPAFunction(self.mesh, end.control) for end in self.candidate.extremes)
        self._store(lower=lower, upper=upper, anchor=CPAFunction(self.mesh, self.candidate.control))
        self._store(centre=centre_of(self.system, self.candidate)[0])
        self._store(observer=stated.observer)
        self._store(state_error=stated.proven_plant.loop.measurement_error)

    @cached_property
    def measured_start(self) -> CPAFunction | None:
        """S + d, which at z bounds S at the true state, if z is in the region. None if S is."""
        if self._start is None:
            return None
        start, margin = self._start[0], self.candidate.start_margin
        is_for_this_start = self.candidate.start is not None or not self._design.problem.delay
        if margin is None or not is_for_this_start:
            margin = np.full(len(start), self._greatest_change(start))
        total = np.where(margin > 0, np.nextafter(start + margin, np.inf), start)  # rounded up
        return CPAFunction(self.mesh, total)

    def _greatest_change(self, values: Floats) -> float:
        """A bound on ``|grad W| . state_error`` on the region. It serves as a constant d."""

        def function(number: Any, at: Indices) -> Numbers:
            return number.of(values[at])

        every = np.arange(len(self.region_simplices))
        return float(noise_bounds(self._design, function, every).max()) * self.state_error.any()

    @cached_property
    def measured_start_region(self) -> Region | None:
        """The first states z that prove the true state to be in ``start_region``."""
        if self._start is None or self.measured_start is None:
            return None
        return self._unless_empty(self.measured_start.values, self._start[1])

    @cached_property
    def passed(self) -> float:
        """The share of the admissible inputs that it passes in its region, by a random sample."""
        limits, states = self.system.limits, self.region.sample(_PAIRS)
        least, greatest = limits.input_bounds
        inputs = np.random.default_rng(1).uniform(least, greatest, (_PAIRS, len(least)))
        passes = np.all((self.lower(states) <= inputs) & (inputs <= self.upper(states)), axis=1)
        is_admissible = limits.input_excess(states, inputs) <= 0
        return float(np.sum(passes & is_admissible) / max(is_admissible.sum(), 1))

    def __repr__(self) -> str:
        return (
            f"<FilterCertificate: {self._shares_text}, passes {self.passed:.0%} of the inputs "
            f"there, {len(self.modes):,} simplices>"
        )


def _require_filter(stated: Contents) -> None:
    if not stated.is_filter:
        raise InputError(
            "this is a controller, and no safety filter: it has no interval of inputs. certify "
            "proves one, and load_certificate reads a file of either kind"
        )
    if stated.tracking is not None:
        raise InputError("this is a tracker: read it with load_certificate, and take its filter")
