"""What every certificate has: a verified design on a mesh, the region that it holds, and a file."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pwactl import limits
from pwactl._arrays import Floats, Indices
from pwactl._atomic import PathLike, write_text
from pwactl._display import Displayable
from pwactl.errors import InputError, VerificationError
from pwactl.geometry.cached import Cached
from pwactl.geometry.cpa import CPAFunction
from pwactl.geometry.triangulation import Triangulation
from pwactl.plant.base import Plant
from pwactl.plant.signals import Signals
from pwactl.proof.candidate import Candidate
from pwactl.proof.files import Contents, contents_from, read_contents
from pwactl.proof.kernel.blur import Blur, Margin
from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.layers import layers_of
from pwactl.proof.plain import whole_design
from pwactl.proof.region import Region
from pwactl.proof.verdict import Verdict
from pwactl.proof.verifier import WITNESSES, check_contents, proven_start, verify_contents


class Certificate(Cached, Displayable):
    """The base of a controller's certificate and of a safety filter's.

    Each proves at least this: a motion that starts in ``start_region`` stays in ``region``, and
    keeps the limits. Every way of making one, loading and unpickling too, runs the exact verifier.
    It cannot be changed.

    Attributes:
        system: The plant.
        candidate: The design, on the simplices that meet the region or that a measured state can.
        mesh: Those simplices.
        modes: The mode of each.
        region_simplices: The indices of those that meet the region. The rest are the collar.
        lyapunov: V.
        level: The value of V on the region's boundary.
        region: The states that are held.
        verdict: What the verifier found when it was made.
    """

    system: Plant
    candidate: Candidate
    mesh: Triangulation
    modes: Indices
    region_simplices: Indices
    lyapunov: CPAFunction
    level: float
    region: Region
    verdict: Verdict
    _proven: Contents  # without its provenance
    _provenance: str
    _margin: Margin

    def _prove(self, stated: Contents) -> None:
        """Verify what is ``stated``, and keep the part of it that the proof uses."""
        if vars(self):
            raise AttributeError(f"a {type(self).__name__} cannot change: make a new one")
        system, candidate, notes = stated.system, stated.candidate, _as_json(stated.provenance)
        limits.require_at_most(len(candidate.mesh.simplices), limits.MAX_SIMPLICES, "simplices")
        verdict, checked = check_contents(stated)
        if checked is None or not verdict.ok:
            raise VerificationError(f"the design is {verdict}", verdict)
        design, blur, outer = checked
        proven = candidate.restricted(outer.kept).replace(
            **({"band": None, "noise_share": 0.0} if design.band is None else {}),
            **({} if design.problem.delay else {"start": None}),
            **({} if stated.is_filter else {"start_margin": None}),
            target_level=candidate.target_level or None,
            outer_level=None if outer is design else outer.level,
        )
        mesh, inner = proven.mesh, np.searchsorted(outer.kept, design.kept)
        self._store(system=system, candidate=proven, mesh=mesh, modes=outer.modes)
        self._store(_proven=replace(stated, candidate=proven, modes=outer.modes, provenance={}))
        self._store(region_simplices=inner, lyapunov=CPAFunction(mesh, proven.lyapunov))
        self._store(level=proven.level, _provenance=notes, _margin=blur.margin(design.v))
        self._store(verdict=replace(verdict, candidate=proven))
        self._store(region=self._region_below(proven.lyapunov, self._margin))

    def _region_below(self, values: Floats, margin: Margin) -> Region:
        """Where the function with these ``values`` is below the level, within the region."""
        mesh = self.mesh
        if len(self.region_simplices) < len(self.modes):
            mesh, kept = mesh.subset(self.region_simplices)
            values = values[kept]
        function = self.lyapunov if values is self.lyapunov.values else CPAFunction(mesh, values)
        return Region(self.system, function, float(margin.lowered(self.level)))

    @classmethod
    def from_contents(cls, stored: Contents) -> Self:
        """Verify what was read from a file."""
        certificate = cls.__new__(cls)
        cls._prove(certificate, stored)
        return certificate

    @property
    def _contents(self) -> Contents:
        return replace(self._proven, provenance=self.provenance)

    @cached_property
    def _design(self) -> Design:
        plant = self._proven.proven_plant
        return whole_design(plant, self.candidate, self.modes, self.region_simplices)

    @cached_property
    def _blur(self) -> Blur:
        return Blur(layers_of(self._design, WITNESSES))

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
    def _start(self) -> tuple[Floats, Margin] | None:
        """S at each vertex, which is V if there is no delay, and what layers may cost of it."""
        if not self._design.problem.delay:
            return self.lyapunov.values, self._margin
        start = self.candidate.start
        start = proven_start(self._blur) if start is None else start
        return None if start is None else (start[:, 1], self._blur.margin(self._design.v, *start.T))

    @cached_property
    def start_region(self) -> Region | None:
        """The states from which a run may start, with the start input acting for one delay.

        With no delay it is ``region``. It is None if no start can be proven. Its ``lyapunov`` is S,
        which bounds V until the first input arrives.
        """
        if not self.system.loop.has_wait:
            return self.region
        return None if self._start is None else self._unless_empty(*self._start)

    def _unless_empty(self, values: Floats, margin: Margin) -> Region | None:
        region = self._region_below(values, margin)
        return region if region.lyapunov.values.min() < region.level else None

    @property
    def _shares_text(self) -> str:
        text = f"{self.region.share:.2%} of the domain"
        if (start := self.start_region) is self.region:
            return text
        return (
            f"{text}, no start region"
            if start is None
            else f"{text}, {start.share:.2%} to start from"
        )

    def final_errors(self, signals: Signals) -> Floats:
        """For each of the ``signals``, a bound on how far it ends from its command.

        One with no command is measured from the set point. Where nothing is proven it is infinite.
        """
        return np.full(len(signals), np.inf)

    def unproven_accuracy(self) -> dict[str, float]:
        """The ``final_errors`` that are above the ``accuracy`` that the plant asks for, by name."""
        asked = self.system.accuracy
        each = zip(asked.names, self.final_errors(asked).tolist(), asked.bounds, strict=True)
        return {name: error for name, error, bound in each if not error <= bound}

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
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """Verify the ``data`` of a certificate file."""
        return cls.from_contents(contents_from(data))

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read the file at ``path`` and verify it."""
        return cls.from_contents(read_contents(path))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_contents, (self._contents,)


def as_notes(provenance: Any) -> Mapping[str, Any]:
    """A user's ``provenance``, which may be None."""
    if not isinstance(provenance, Mapping | None):
        raise InputError(f"provenance: expected a dictionary, got a {type(provenance).__name__}")
    return provenance or {}


def _as_json(provenance: Mapping[str, Any]) -> str:
    """Provenance as text, so that it cannot change. NaN and infinity become null."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        raise TypeError(f"a {type(value).__name__} is not plain data")

    try:
        text = json.dumps(dict(provenance), default=plain)
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(f"provenance: {error}") from None
    return json.dumps(json.loads(text, parse_constant=lambda _: None))
