"""A controller with its proof."""

from __future__ import annotations

import json
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwactl import limits
from pwactl._arrays import Floats, Indices, finite_array, positive_number
from pwactl._atomic import PathLike, write_text
from pwactl._display import Displayable
from pwactl.errors import InputError, VerificationError
from pwactl.geometry.cached import Cached
from pwactl.geometry.cpa import CPAFunction
from pwactl.geometry.triangulation import Triangulation
from pwactl.plant.base import Plant
from pwactl.proof.bounds.residual import proven_floor
from pwactl.proof.bounds.shells import Shells, shells_of
from pwactl.proof.candidate import Candidate
from pwactl.proof.files import Contents, contents_from, read_contents
from pwactl.proof.kernel.allowances import band_level
from pwactl.proof.kernel.blur import Blur, Margin
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.layers import layers_of
from pwactl.proof.plain import require_fit, whole_design
from pwactl.proof.region import Region, box_text
from pwactl.proof.verdict import Verdict
from pwactl.proof.verifier import WITNESSES, check, completed, proven_start


class ClosedLoopCertificate(Cached, Displayable):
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

    system: Plant
    candidate: Candidate
    mesh: Triangulation
    modes: Indices
    region_simplices: Indices
    controller: CPAFunction
    lyapunov: CPAFunction
    decay_rate: float
    level: float
    target_level: float
    region: Region
    _margin: Margin
    _provenance: str

    def __init__(
        self, system: Plant, candidate: Candidate, *, provenance: Mapping[str, Any] | None = None
    ) -> None:
        self._prove(system, completed(system, candidate), None, provenance)

    def _prove(
        self, system: Plant, candidate: Candidate, modes: Indices | None, provenance: Any
    ) -> None:
        if vars(self):
            raise AttributeError("a ClosedLoopCertificate cannot change: make a new one")
        notes = _as_json(provenance)
        limits.require_at_most(len(candidate.mesh.simplices), limits.MAX_SIMPLICES, "simplices")
        verdict, checked = check(system, candidate, modes)
        if checked is None or not verdict.ok:
            raise VerificationError(f"the design is {verdict}", verdict)
        design, blur, outer = checked
        proven = candidate.restricted(outer.kept).replace(  # without what the proof does not use
            **({"band": None, "noise_share": 0.0} if design.band is None else {}),
            **({} if system.loop.has_wait else {"start": None}),
            target_level=candidate.target_level or None,
            outer_level=None if outer is design else outer.level,
        )
        mesh, inner = proven.mesh, np.searchsorted(outer.kept, design.kept)
        lyapunov = CPAFunction(mesh, proven.lyapunov)
        self._store(system=system, candidate=proven, mesh=mesh, modes=outer.modes)
        self._store(region_simplices=inner)
        self._store(lyapunov=lyapunov, controller=CPAFunction(mesh, proven.control))
        self._store(decay_rate=proven.decay_rate, level=proven.level)
        self._store(target_level=design.claim.target, _provenance=notes)
        self._store(_margin=blur.margin(design.v))
        self._store(region=self._region_below(lyapunov, self._margin))

    def _region_below(self, function: CPAFunction, margin: Margin) -> Region:
        """Where ``function`` is below the level, on the simplices that meet the region."""
        if len(self.region_simplices) < len(self.modes):
            mesh, kept = self.mesh.subset(self.region_simplices)
            function = CPAFunction(mesh, function.values[kept])
        return Region(self.system, function, float(margin.lowered(self.level)))

    @classmethod
    def _from_contents(cls, stored: Contents) -> ClosedLoopCertificate:
        certificate = cls.__new__(cls)
        certificate._prove(stored.system, stored.candidate, stored.modes, stored.provenance)
        return certificate

    @property
    def _contents(self) -> Contents:
        return Contents(self.system, self.candidate, self.modes, self.provenance)

    @cached_property
    def _design(self) -> Design:
        return whole_design(self.system, self.candidate, self.modes, self.region_simplices)

    @cached_property
    def _blur(self) -> Blur:
        return Blur(layers_of(self._design, WITNESSES))

    @cached_property
    def _floor(self) -> float:
        return proven_floor(self._blur, WITNESSES)

    @property
    def provenance(self) -> dict[str, Any]:
        """A copy of the notes on how it was made."""
        return json.loads(self._provenance)

    @property
    def history(self) -> list[dict[str, Any]]:
        """One record for each step of the run that found it."""
        steps = self.provenance.get("history")
        records = steps if isinstance(steps, list) else [steps]
        return [  # MATLAB saves null as [], and a list of one record as that record
            {key: None if value == [] else value for key, value in record.items()}
            for record in records
            if isinstance(record, dict)
        ]

    @cached_property
    def start_region(self) -> Region | None:
        """The states from which a run may start, with the start input acting for one delay.

        With no delay it is ``region``. It is None if no start can be proven. Its ``lyapunov`` is S,
        which bounds V until the first input arrives.
        """
        if not self.system.loop.has_wait:
            return self.region
        start = self.candidate.start
        start = proven_start(self._blur) if start is None else start
        if start is None:
            return None
        margin = self._blur.margin(self._design.v, *start.T)
        region = self._region_below(CPAFunction(self.mesh, start[:, 1]), margin)
        return region if region.lyapunov.values.min() < region.level else None

    @cached_property
    def target(self) -> Region | None:
        """The set in which every run ends, or None if that is the set point itself."""
        if not self.target_level:
            return None
        return Region(self.system, self.region.lyapunov, self._margin.raised(self.target_level))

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

    def verify(self, system: Plant | None = None) -> Verdict:
        """Run the exact verifier again, against its own plant or another ``system``."""
        return verify_contents(self._contents, system)

    def to_dict(self) -> dict[str, Any]:
        """The data of a certificate file."""
        return self._contents.to_dict()

    def save(self, path: PathLike) -> None:
        """Write it to ``path`` as JSON."""
        write_text(path, self._contents.to_text())

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> ClosedLoopCertificate:
        """Verify the ``data`` of a certificate file."""
        return cls._from_contents(contents_from(data))

    @classmethod
    def load(cls, path: PathLike) -> ClosedLoopCertificate:
        """Read the file at ``path`` and verify it."""
        return cls._from_contents(read_contents(path))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self)._from_contents, (self._contents,)

    def __repr__(self) -> str:
        target = "" if self.target is None else f", target set {box_text(self.target)}"
        start = ""
        if (region := self.start_region) is not self.region:
            start = ", no start region" if region is None else f", {region.share:.2%} to start from"
        return (
            f"<ClosedLoopCertificate: {self.region.share:.2%} of the domain{start}, decay rate "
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


def verify_contents(stored: Contents, system: Plant | None) -> Verdict:
    """Judge a file against its own plant or ``system``. Its modes count if the regions agree."""
    system = stored.system if system is None else system
    require_fit(system, stored.candidate)
    modes = stored.modes if system.regions == stored.system.regions else None
    return check(system, stored.candidate, modes)[0]


def _as_json(provenance: Any) -> str:
    """Provenance as text, so that it cannot change. NaN and infinity become null."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        raise TypeError(f"a {type(value).__name__} is not plain data")

    if not isinstance(provenance, Mapping | None):
        raise InputError(f"provenance: expected a dictionary, got a {type(provenance).__name__}")
    try:
        text = json.dumps(dict(provenance or {}), default=plain)
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(f"provenance: {error}") from None
    return json.dumps(json.loads(text, parse_constant=lambda _: None))


def require_certificate(given: object) -> None:
    """Refuse anything that the verifier has not passed."""
    if not isinstance(given, ClosedLoopCertificate):
        raise InputError(
            f"certificate: expected a ClosedLoopCertificate, got a {type(given).__name__}. "
            "ClosedLoopCertificate.load reads one from a file, and certify proves a Candidate"
        )
