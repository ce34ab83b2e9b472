"""The files of code with a memory: ``<prefix>_state``, ``<prefix>_reset`` and ``<prefix>_step``."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwactl.use.c_export.filter import FilterSections
from pwactl.use.c_export.filter_wording import filter_lines, input_labels, reading_labels
from pwactl.use.c_export.runs import filter_runs
from pwactl.use.c_export.source import Arrays, Section, definitions, filled, scoped, storage
from pwactl.use.c_export.wording import comment_text


@dataclass(frozen=True)
class FirmwareCode:
    """The C of a safety filter.

    A subclass may put a section of its own in front of the filter's. It then overrides ``title``,
    ``front`` and the members from ``sections`` to ``test_runs``.

    Attributes:
        title: What the header calls the code.
        front: The public functions call ``<front>_start`` and ``<front>_sample``. No name in a
            section may end as a public one does, or some prefix would clash with it.
    """

    filter: FilterSections
    title = "a safety filter"
    front = "filter"

    @property
    def sections(self) -> list[Section]:
        """Those of the source, in order."""
        return self.filter.sections

    @property
    def fields(self) -> list[tuple[str, str]]:
        """The members of the caller's struct, each with its comment."""
        return self.filter.fields

    @property
    def command_labels(self) -> list[str]:
        """What each entry of ``command`` is."""
        return [f"the wanted {label}" for label in input_labels(self.filter.system)]

    @property
    def claim_lines(self) -> list[str]:
        """What the header says is proven."""
        return filter_lines(self.filter)

    def test_runs(self) -> Arrays:
        """The arrays of the test file."""
        return filter_runs(self.filter)

    @property
    def arrays(self) -> Arrays:
        """All the constant tables."""
        return {name: array for one in self.sections for name, array in one.arrays.items()}

    @property
    def table_bytes(self) -> int:
        """Their size."""
        return sum(array.nbytes for array in self.arrays.values())

    @property
    def operations(self) -> int:
        """A bound on the floating-point operations of any call."""
        return sum(section.operations for section in self.sections)

    @property
    def rounding(self) -> float:
        """The most that rounding narrows an end of the interval, as a part of the input's range."""
        system = self.filter.system
        return float(
            np.max(2 * self.filter.covered.rounding / system.limits.spans[system.n_states :])
        )

    def header(self) -> str:
        """The text of ``<prefix>.h``."""
        certificate, system = self.filter.certificate, self.filter.system
        labels = {"x": system.state_labels, "y": reading_labels(system)}
        labels |= {"command": self.command_labels, "u": input_labels(system)}
        signals = (
            f" *   {f'{array}[{index}]':<12}{comment_text(label)}"
            for array, each in labels.items()
            for index, label in enumerate(each)
        )
        width = max(len(member) for member, _ in self.fields) + 1
        fields = (f"    {f'{member};':<{width}} /* {comment} */" for member, comment in self.fields)
        is_observed = certificate.observer is not None
        return self._filled(
            "firmware.h",
            title=self.title,
            plant=comment_text(system.name or "unnamed"),
            signals="\n".join(signals),
            claim="\n".join(f" * {line}".rstrip() for line in self.claim_lines),
            lost_reading="the observer's prediction" if is_observed else "the last finite reading",
            fields="\n".join(fields),
            states=system.n_states,
            readings=len(labels["y"]),
            commands=len(labels["command"]),
            inputs=system.n_inputs,
            simplices=len(certificate.mesh.simplices),
            table_bytes=self.table_bytes,
            stack=sum(section.stack for section in self.sections),
            operations=self.operations,
        )

    def source(self) -> str:
        """The text of ``<prefix>.c``."""
        prefix, precision = self.filter.prefix, self.filter.precision
        text = self._filled(
            "firmware.c",
            storage=storage(prefix, self.arrays, prefix, precision),
            arithmetic=self._filled("arithmetic.c", is_proven=int(self.filter.covered.is_proven)),
            sections="\n".join(section.text for section in self.sections),
            front=self.front,
        )
        return scoped(text)

    def self_test(self) -> str:
        """The text of ``<prefix>_test.c``."""
        prefix, precision, runs = self.filter.prefix, self.filter.precision, self.test_runs()
        text = self._filled(
            "firmware_test.c",
            storage=storage(f"{prefix}_test", runs, prefix, precision),
            tables=definitions(runs, precision),
            rounding_test=self._filled("rounding_test.c"),
            runs=runs["test_readings"].shape[0],
            steps=runs["test_readings"].shape[1],
        )
        return scoped(text)

    def _filled(self, template: str, **fields: object) -> str:
        prefix, precision = self.filter.prefix, self.filter.precision
        return filled(template, precision, prefix=prefix, PREFIX=prefix.upper(), **fields)
