"""The static controller's files: ``<prefix>_eval`` wraps one lookup."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pwactl._footprint import PADDING, plant_bytes, stated_budget
from pwactl.proof.bounds.precision import Precision
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.proof.covered import CoveredClaim, control_table, outer_level
from pwactl.use.c_export.lookup import lookup_operations, lookup_source, lookup_stack
from pwactl.use.c_export.plant import input_tables, plant_operations, plant_source, plant_tables
from pwactl.use.c_export.source import Arrays, definitions, filled, scoped, storage
from pwactl.use.c_export.tables import Tables, build_tables
from pwactl.use.c_export.vectors import check_vectors
from pwactl.use.c_export.wording import comment_text, proven_lines, unproven_lines

_NO_COLLAR = "u is the input where the line from x to the set point meets the region."
_COLLAR = (
    "In the collar that measurement error can reach, u is still the certified input.\n"
    " * Beyond it, u is the input where the line from x to the set point meets the collar."
)
_LIMITED = "\n * That input is then clipped to the limits at x."


@dataclass(frozen=True)
class StaticCode:
    """The C of a ``certificate``'s controller, of which ``claim`` is proven, if anything is."""

    certificate: ClosedLoopCertificate
    claim: CoveredClaim | None
    precision: Precision
    plant: Arrays
    inputs: Arrays
    law: Tables

    @classmethod
    def of(
        cls, certificate: ClosedLoopCertificate, claim: CoveredClaim | None, precision: Precision
    ) -> StaticCode:
        """Tabulate the controller, within the certificate's budget in bytes."""
        system, table = certificate.system, control_table(certificate)
        plant = plant_tables(system, precision)
        inputs = input_tables(system, table.columns, precision)
        if claim is not None:
            table = replace(table, level=claim.certificate.level)
        room = stated_budget(certificate.provenance)
        if room is not None:
            room -= PADDING + plant_bytes(
                system.n_states, system.n_inputs, system.limits.half_space_count
            )
        return cls(
            certificate, claim, precision, plant, inputs, build_tables(table, precision, room)
        )

    @property
    def arrays(self) -> Arrays:
        """All the constant tables."""
        return self.plant | self.inputs | self.law.arrays

    @property
    def table_bytes(self) -> int:
        """Their size."""
        return sum(array.nbytes for array in self.arrays.values())

    @property
    def operations(self) -> int:
        """A bound on the floating-point operations of any call."""
        keeping_range = 2 * self.law.n_columns
        return plant_operations(self.plant) + lookup_operations(self.law) + keeping_range

    @property
    def rounding(self) -> float:
        """About the most that rounding moves an input, as a part of its range."""
        system, mesh = self.certificate.system, self.certificate.mesh
        assert system.inputs is not None
        sizes = np.abs(mesh.vertices - system.set_point)[mesh.simplices].max(axis=1)  # (S, n)
        swings = np.einsum("smn,sn->sm", np.abs(self.certificate.controller.gradients), sizes)
        span = system.inputs.bounds[1] - system.inputs.bounds[0]
        return min(4 * self.precision.epsilon * float(np.nanmax(1 + swings / span)), 1.0)

    def header(self, prefix: str) -> str:
        """The text of ``<prefix>.h``."""
        certificate, system = self.certificate, self.certificate.system
        if self.claim is None:
            lines = unproven_lines(certificate, self.rounding)
        else:
            lines = proven_lines(certificate, self.claim)
        signals = (
            f" *   {letter}[{index}]  {comment_text(label)}"
            for letter, labels in [("x", system.state_labels), ("u", system.input_labels)]
            for index, label in enumerate(labels)
        )
        outside = _COLLAR if outer_level(certificate) > certificate.level else _NO_COLLAR
        return filled(
            "controller.h",
            self.precision,
            prefix=prefix,
            PREFIX=prefix.upper(),
            plant=comment_text(system.name or "unnamed"),
            signals="\n".join(signals),
            claim="\n".join(f" * {line}".rstrip() for line in lines),
            outside=outside + (_LIMITED if system.limits.are_joint else ""),
            states=system.n_states,
            inputs=system.n_inputs,
            simplices=len(certificate.mesh.simplices),
            table_bytes=self.table_bytes,
            stack=lookup_stack(self.law, self.precision),
            operations=self.operations,
        )

    def source(self, prefix: str) -> str:
        """The text of ``<prefix>.c``."""
        system, precision = self.certificate.system, self.precision
        text = filled(
            "controller.c",
            precision,
            prefix=prefix,
            PREFIX=prefix.upper(),
            storage=storage(prefix, self.arrays, prefix, precision),
            arithmetic=filled("arithmetic.c", precision, is_proven=int(self.claim is not None)),
            plant=plant_source(system, self.plant, precision),
            lookup=lookup_source("law", self.law, precision),
            input_tables=definitions(self.inputs, precision),
            has_joint_limits=int(system.limits.are_joint),
        )
        return scoped(text)

    def self_test(self, prefix: str) -> str:
        """The text of ``<prefix>_test.c``."""
        set_input = self.inputs["set_input"]
        vectors = check_vectors(self.certificate, self.claim, set_input, self.precision)
        text = filled(
            "controller_test.c",
            self.precision,
            prefix=prefix,
            PREFIX=prefix.upper(),
            storage=storage(f"{prefix}_test", vectors, prefix, self.precision),
            tables=definitions(vectors, self.precision),
            rounding_test=filled("rounding_test.c", self.precision),
            vector_count=len(vectors["test_states"]),
        )
        return scoped(text)
