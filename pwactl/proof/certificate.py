"""A controller with its proof."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, finite_array, positive_number
from pwactl.errors import InputError
from pwactl.geometry.cpa import CPAFunction
from pwactl.plant.base import Plant
from pwactl.plant.signals import Signals
from pwactl.proof.base import Certificate, as_notes
from pwactl.proof.bounds.residual import proven_floor
from pwactl.proof.bounds.shells import Shells, shells_of
from pwactl.proof.candidate import Candidate
from pwactl.proof.files import Contents
from pwactl.proof.kernel.allowances import band_level
from pwactl.proof.kernel.blur import Margin
from pwactl.proof.region import Region, box_text
from pwactl.proof.verifier import WITNESSES, completed


class ClosedLoopCertificate(Certificate):
    """A controller, and the proof that it brings a region home within the limits.

    From every state in ``region``, sliding motions included, the closed loop stays there, keeps
    the state and input limits, and has

        V(x(t)) <= max(target_level, V(x(0)) exp(-decay_rate t)).

    That holds for every course of the parameters, errors and delays that the plant states, and for
    no others. If rounding leaves a residual at the set point, or a vertex beside a switching
    surface, it holds to within a few millionths, for which ``region`` and the bounds allow. Every
    way of making one, loading and unpickling too, runs the exact verifier. It cannot be changed.

    With a delay, that is the claim for a loop that is already running. A run that begins with the
    wait for its first input must begin in ``start_region``, and obeys ``decay_bound``.

    Args:
        system: The plant.
        candidate: The design to prove, as ``certify`` takes it.
        provenance: Plain data on how it was made. It is no part of the proof.

    Attributes:
        system: The plant.
        candidate: The design, on the simplices that meet the region or that a measured state can.
        mesh: Those simplices.
        modes: The mode of each.
        region_simplices: The indices of those that meet the region. The rest are the collar.
        controller: u, with one row of inputs for each vertex. It is NaN off the mesh.
        lyapunov: V.
        decay_rate: The rate that holds on the whole region.
        level: The value of V on the region's boundary.
        target_level: The value of V on the target set's boundary. It is 0 if every run converges.
        region: The states that are brought home.
    """

    controller: CPAFunction
    decay_rate: float
    target_level: float

    def __init__(
        self, system: Plant, candidate: Candidate, *, provenance: Mapping[str, Any] | None = None
    ) -> None:
        self._prove(Contents(system, completed(system, candidate), None, as_notes(provenance)))

    def _prove(self, stated: Contents) -> None:
        if stated.is_filter:
            raise InputError(
                "this is a safety filter, and no controller. FilterCertificate proves one, and "
                "load_certificate reads a file of either kind"
            )
        super()._prove(stated)
        proven = self.candidate
        self._store(controller=CPAFunction(self.mesh, proven.control))
        self._store(decay_rate=proven.decay_rate, target_level=proven.target_level or 0.0)

    @cached_property
    def _floor(self) -> float:
        return proven_floor(self._blur, WITNESSES)

    @cached_property
    def target(self) -> Region | None:
        """The set in which every run ends, or None if that is the set point itself."""
        if not self.target_level:
            return None
        return Region(self.system, self.region.lyapunov, self._margin.raised(self.target_level))

    def final_errors(self, signals: Signals) -> Floats:
        """How far each of the ``signals`` may end from the set point, or from any command of its.

        It follows no command, but always makes for the set point.
        """
        target, commands = self.target, self.system.commands
        errors = np.zeros(len(signals)) if target is None else target.reach_of(signals.matrix)
        offsets = np.abs([commands.lower, commands.upper] - commands(self.system.set_point))
        farthest = dict(zip(commands.names, offsets.max(axis=0), strict=True))
        return errors + [farthest.get(name, 0.0) for name in signals.names]

    @cached_property
    def shells(self) -> Shells:
        """Ascending ``levels`` of V, and the proven ``rates`` between each and the one before."""
        return shells_of(self._blur, self._floor, WITNESSES)

    @cached_property
    def max_gain(self) -> float:
        """The largest 2-norm of the controller's Jacobian on any simplex, in the plant's units."""
        gains = self.controller.gradients
        gains = gains[np.isfinite(gains).all(axis=(1, 2))]
        return float(np.linalg.norm(gains, 2, axis=(1, 2)).max()) if gains.size else 0.0

    def decay_bound(self, x0: ArrayLike, t: ArrayLike, *, running: bool = False) -> Floats:
        """A bound on V at the times ``t`` after each start ``x0``, or NaN if none is proven.

        Args:
            x0: States in ``start_region``.
            t: Times from the first sample.
            running: The loop is already running at ``x0``, which may then be anywhere in
                ``region``. It matters only with a delay.
        """
        times = finite_array(t, "t")
        if (times < 0).any():
            raise InputError("t: expected times from 0")
        if (region := self.region if running else self.start_region) is None:
            return np.full(np.shape(self.lyapunov(x0)) + times.shape, np.nan)
        start = np.where(region.contains(x0), region.lyapunov(x0), np.nan)
        # V may rise by the margin that the layers cost, which is the gap between the two levels.
        start, rate = start + (self.level - region.level), self.decay_rate
        if self._margin != Margin():  # Layers may cost a millionth of the rate.
            rate = min(rate, self.shells.rates.min())
        times = times if running else np.maximum(times - self._design.problem.delay, 0)
        above_floor = np.maximum(start - self._floor, 0)
        falling = self._floor + np.multiply.outer(above_floor, np.exp(-rate * times))
        return self._margin.raised(np.maximum(falling, self.target_level))

    def settling_bound(self, band: float = 0.01) -> float:
        """A time after which every run from the region stays near the set point.

        It includes the wait for the first input, which is covered from ``start_region``.

        Args:
            band: The settling tolerance on each axis, as a share of half the domain's extent. If
                the target set reaches farther, the time is that to reach the target set.
        """
        half_widths = positive_number(band, "band") * self.system.extent / 2
        target = self._margin.raised(self.target_level)
        inner = max(band_level(self._design, half_widths, half_widths), target)
        falling = self.shells.time_between(self.level, inner) if inner > 0 else np.inf
        return self._design.problem.delay + falling

    def __repr__(self) -> str:
        target = "" if self.target is None else f", target set {box_text(self.target)}"
        return (
            f"<ClosedLoopCertificate: {self._shares_text}, decay rate "
            f"{self.decay_rate:.4g}, {len(self.modes):,} simplices{target}>"
        )


def certify(
    system: Plant, candidate: Candidate, *, provenance: Mapping[str, Any] | None = None
) -> ClosedLoopCertificate:
    """Prove a design, or raise a ``VerificationError`` whose ``verdict`` says what fails.

    Args:
        system: The plant.
        candidate: The design. If it claims no level it gets the largest that holds, and if no
            decay rate, the fastest at that level. A band, a target and an outer level that the
            plant needs are proposed too, unless it claims them.
        provenance: Plain data on how it was made, to keep with it.
    """
    return ClosedLoopCertificate(system, candidate, provenance=provenance)


def require_certificate(given: object) -> None:
    """Refuse anything that the verifier has not passed."""
    if (
        isinstance(given, Certificate)
        and given.system.commands
        and given.candidate.interval is not None
    ):
        raise InputError(
            "certificate: this needs a static controller for one set point, and the plant has "
            "commands. Design one for plant.with_commands(), which has none"
        )
    if isinstance(given, Certificate) and given.candidate.interval is not None:
        raise InputError(
            "certificate: this needs a controller that settles, and a safety filter only keeps the "
            "limits. Design one without filter=True, or run yours behind the filter, as "
            "SafetyFilter(certificate, controller)"
        )
    if not isinstance(given, ClosedLoopCertificate):
        raise InputError(
            f"certificate: expected a ClosedLoopCertificate, got a {type(given).__name__}. "
            "ClosedLoopCertificate.load reads one from a file, and certify proves a Candidate"
        )
