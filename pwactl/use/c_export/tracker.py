"""The C of a tracker: its observer and its law, in front of the filter's sections.

``proof/tracking_near_rest.py`` bounds the rounding of this code, so the two change together.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwactl._footprint import stated_budget
from pwactl.plant.values import shown
from pwactl.proof.bounds.precision import Precision
from pwactl.proof.tracker import TrackerCertificate
from pwactl.use._rounding import safely
from pwactl.use.c_export.filter import FilterSections
from pwactl.use.c_export.firmware import FirmwareCode
from pwactl.use.c_export.kept import bits_of
from pwactl.use.c_export.observer import observer_section
from pwactl.use.c_export.runs import tracker_runs
from pwactl.use.c_export.source import Arrays, Section, definitions, filled, scoped
from pwactl.use.c_export.wording import comment_text, each_row, paragraph, table

_HOLDING = (
    "Under the same terms, for each constant command and any constant parameters in their ranges, "
    "the loop has a rest point. Let a run ever be within the neighbourhood of it, or of a motion "
    "that the errors can cause from there. Then it settles to within the accuracy of its command."
)
_ARRIVAL = "Nothing shows that a run from afar arrives in that neighbourhood."
_SIMULATED = (
    "These moves were only simulated, each at the worst corner of the parameters. A move ends when "
    "its error stays within 2% of the command's range, or within the accuracy if that is wider."
)


@dataclass(frozen=True)
class TrackerCode(FirmwareCode):
    """The C of a ``certificate``'s whole controller, with the tracker's ``own`` sections."""

    certificate: TrackerCertificate
    own: tuple[Section, ...]
    title = "a controller that follows commands"
    front = "tracker"

    @classmethod
    def of(cls, certificate: TrackerCertificate, precision: Precision, prefix: str) -> TrackerCode:
        """The filter gets what the tracker leaves of the certificate's budget in bytes."""
        own = own_sections(certificate, precision, prefix)
        if (budget := stated_budget(certificate.provenance)) is not None:
            budget -= sum(section.budgeted_bytes for section in own)
        behind = FilterSections(
            certificate.filter,
            precision,
            prefix,
            wants_rates=True,
            needs_exact_period=True,
            budget=budget,
        )
        return cls(behind, certificate, own)

    @property
    def sections(self) -> list[Section]:
        return [*super().sections, *self.own]

    @property
    def fields(self) -> list[tuple[str, str]]:
        real, law = self.filter.precision.name, self.certificate.law
        c, q = len(law.command_origin), len(law.observer.drift)
        return [
            *super().fields,
            (f"{real} command[{c}]", "the commands that it last followed"),
            (f"{real} own_prediction[{q}]", "the tracker's observer's, less its origin"),
        ]

    @property
    def command_labels(self) -> list[str]:
        commands = self.certificate.system.commands
        ranges = zip(commands.names, commands.lower.tolist(), commands.upper.tolist(), strict=True)
        return [f"for {name}, clipped to [{low!r}, {high!r}]" for name, low, high in ranges]

    @property
    def claim_lines(self) -> list[str]:
        return [
            *("1. LIMITS: PROVEN", *super().claim_lines, ""),
            *("2. HOLDING: PROVEN", *self._holding_lines(), ""),
            *("3. ARRIVAL: NOT PROVEN", *self._arrival_lines()),
        ]

    def test_runs(self) -> Arrays:
        return tracker_runs(self.filter, self.certificate)

    def _holding_lines(self) -> list[str]:
        holding = self.certificate.holding_in(self.filter.precision.name)
        accuracy, quiet = (
            [safely(bound, up=True) for bound in bounds]
            for bounds in (holding.accuracy, holding.without_noise)
        )
        states, memory, inputs = (
            [safely(width) for width in widths]
            for widths in (holding.neighbourhood, holding.memory, holding.past_inputs)
        )
        inputs = inputs if self.filter.system.loop.delay else []
        rows = [
            *each_row("accuracy", "command", "+- {}", accuracy),
            *each_row(
                "with no noise", "command", "+- {}, if there is no input error either", quiet
            ),
            *each_row("neighbourhood", "x", "+- {}", states),
            *each_row("", "own_prediction", "+- {}", memory),
            *each_row("", "applied", "+- {}, while it acts or is on its way", inputs),
        ]
        return [*paragraph(_HOLDING), *table(rows)]

    def _arrival_lines(self) -> list[str]:
        if not (moves := self.certificate.moves):
            return paragraph(_ARRIVAL)
        unit = comment_text(self.filter.system.time_unit or "time units")
        rows = [
            (
                "" if index else "simulated move",
                f"from {shown(move.start, 4)} to {shown(move.end, 4)} in {move.seconds:.3g} {unit}",
            )
            for index, move in enumerate(moves)
        ]
        return [*paragraph(f"{_ARRIVAL} {_SIMULATED}"), *table(rows)]


def own_sections(
    certificate: TrackerCertificate, precision: Precision, prefix: str
) -> tuple[Section, Section]:
    """The tracker's observer, and its law."""
    observer = observer_section("tracker", certificate.law.observer, precision, has_estimate=False)
    return observer, _law_section(certificate, precision, prefix)


def _law_section(certificate: TrackerCertificate, precision: Precision, prefix: str) -> Section:
    system, law, commands = certificate.system, certificate.law, certificate.system.commands
    (b, k), (q, p) = law.knots.shape, law.observer.gain.shape
    m, c = system.n_inputs, len(commands)
    first = commands(system.set_point).clip(commands.lower, commands.upper)
    tables = {
        "command_rows": np.array([commands.lower, commands.upper, first, law.command_origin]),
        "law": law.gain,
        "softener": np.stack([law.knots, law.drops], axis=2),
        "coupling": law.coupling,
    }
    arrays = {f"tracker_{name}": precision.rounded(values) for name, values in tables.items()}
    text = filled(
        "tracker.c",
        precision,
        prefix=prefix,
        states=system.n_states,
        inputs=m,
        commands=c,
        own_states=q,
        sensors=len(system.sensors or ()),
        readings=p,
        softeners=b,
        knots=k,
        kept_bits=bits_of(system.kept.is_kept),
        tables=definitions(arrays, precision),
    )
    one_side = max(np.sum(law.knots > 0, axis=1).max(), np.sum(law.knots < 0, axis=1).max())
    softening = b * (2 * k + 3 * int(one_side)) + b * (b - 1 + 2 * m)
    operations = 3 * c + 2 * (b + m) * (q + c) + softening
    return Section(scoped(text), arrays, operations, stack=(p + q + c + b + m) * precision.size)
