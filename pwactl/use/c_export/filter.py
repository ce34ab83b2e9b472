"""The sections of C that make a safety filter: ``filter_start``, ``filter_sample`` and the rest.

``firmware.py`` puts them in files, alone or behind another section that wants the inputs.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pwactl._arrays import Floats
from pwactl._footprint import PADDING, stated_budget
from pwactl.plant.base import Plant
from pwactl.proof.bounds.plain_limits import PlainLimitTable
from pwactl.proof.bounds.precision import Precision
from pwactl.proof.covered_filter import CoveredFilter
from pwactl.proof.filter import FilterCertificate
from pwactl.use.c_export.kept import bits_of, kept_section, sent_states
from pwactl.use.c_export.lookup import lookup_operations, lookup_source, lookup_stack
from pwactl.use.c_export.observer import observer_section
from pwactl.use.c_export.plant import plant_operations, plant_source, plant_tables
from pwactl.use.c_export.source import Section, definitions, filled, scoped
from pwactl.use.c_export.tables import Tables, build_tables, require_resolution


@dataclass(frozen=True)
class FilterSections:
    """The C of a ``certificate``'s filter, for a header whose names start with ``prefix``.

    Attributes:
        wants_rates: With a rate limit, whether ``filter_sample`` is given the wanted rates. If not,
            it is given the actuator's wanted commands. Either way it gives the commands.
        needs_exact_period: Whether what wants the inputs has a memory, so that samples may not
            come early even if the filter would allow it.
        budget: The most bytes of constant data, in ``float``. By default it is the certificate's.
    """

    certificate: FilterCertificate
    precision: Precision
    prefix: str
    wants_rates: bool = False
    needs_exact_period: bool = False
    budget: int | None = None

    @property
    def system(self) -> Plant:
        """The plant."""
        return self.certificate.system

    @cached_property
    def covered(self) -> CoveredFilter:
        """The table to look up, and the proof that it allows for rounding."""
        return CoveredFilter(self.certificate, self.precision)

    @cached_property
    def limits(self) -> PlainLimitTable:
        """The plain limits as the C keeps them."""
        return PlainLimitTable.of(self.system, self.precision)

    @property
    def aims_commands(self) -> bool:
        """Whether what is wanted is the actuator's command, and so not the plant's own input."""
        return bool(self.system.kept.commands) and not self.wants_rates

    @property
    def reading_count(self) -> int:
        """The length of y: the sensors, or else the states that the controller does not keep."""
        sensors = self.system.sensors
        return int((~self.system.kept.is_kept).sum()) if sensors is None else len(sensors)

    @property
    def first_wanted(self) -> Floats:
        """(m,): what is taken to be wanted, until something finite is."""
        system = self.system
        return system.set_point[sent_states(system)] if self.aims_commands else system.set_input

    @cached_property
    def sections(self) -> list[Section]:
        """In the order in which a source must have them."""
        *called, own = others = self._beside_lookup()
        tables, precision = self._tables(others), self.precision
        arrays = {f"interval_{key}": array for key, array in tables.arrays.items()}
        text = lookup_source("interval", tables, precision)
        lookup = Section(text, arrays, lookup_operations(tables), lookup_stack(tables, precision))
        return [*called, lookup, own]

    @property
    def fields(self) -> list[tuple[str, str]]:
        """The members that the caller's struct must have, each with its comment."""
        real, n, m = self.precision.name, self.system.n_states, self.system.n_inputs
        applied = "the rates of the commands" if self.system.kept.commands else "the inputs"
        members = [
            (
                f"int changed[{m}]",
                "1 if the last step raised the input, -1 if it lowered it, else 0",
            ),
            (f"{real} x[{n}]", "the state as last measured, estimated or summed"),
            (f"{real} wanted[{m}]", "what the filter was last asked for"),
            (f"{real} applied[{m}]", f"{applied} that it last gave"),
        ]
        if self.certificate.observer is not None:
            members.append((f"{real} prediction[{n}]", "the observer's, less its origin"))
        return members

    def _beside_lookup(self) -> list[Section]:
        system, precision, observer = self.system, self.precision, self.certificate.observer
        arrays = plant_tables(system, precision, self.certificate.centre, one_input_each=True)
        sections = [
            Section(plant_source(system, arrays, precision), arrays, plant_operations(arrays))
        ]
        if observer is not None:
            sections.append(observer_section("observer", observer, precision))
        if system.kept:
            sections.append(kept_section(system, precision, self.aims_commands))
        return [*sections, self._own_section(has_joint_limits="limits" in arrays)]

    def _own_section(self, has_joint_limits: bool) -> Section:
        system, precision, limits = self.system, self.precision, self.limits
        n, m, rows = system.n_states, system.n_inputs, len(limits.bounds)
        firsts = precision.rounded(np.array([system.start_input, self.first_wanted]))
        arrays = {"input_rows": np.vstack([limits.box, firsts])}
        if rows:
            arrays["oblique"] = precision.rounded(
                np.c_[limits.normals, limits.margins - limits.bounds]
            )
        columns = self.covered.table.columns.shape[1]
        text = filled(
            "filter.c",
            precision,
            prefix=self.prefix,
            PREFIX=self.prefix.upper(),
            states=n,
            inputs=m,
            readings=self.reading_count,
            columns=columns,
            has_observer=int(self.certificate.observer is not None),
            has_joint_limits=int(has_joint_limits),
            oblique_limits=rows,
            kept_bits=bits_of(system.kept.is_kept),
            aims_commands=int(self.aims_commands),
            tables=definitions(arrays, precision),
        )
        drawing = rows * (4 * m + 6) + 8 * m if rows else 0
        stack = (4 * n + 2 * m + columns) * precision.size
        return Section(scoped(text), arrays, n + 6 * m + drawing, stack)

    def _tables(self, others: list[Section]) -> Tables:
        """The lookup's arrays, with a search tree in the room that the ``others`` leave."""
        require_resolution(self.covered.table, self.precision)
        room = stated_budget(self.certificate.provenance) if self.budget is None else self.budget
        if room is not None:
            room -= PADDING + sum(section.budgeted_bytes for section in others)
        return build_tables(self.covered.table, self.precision, room)
