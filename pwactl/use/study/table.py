"""The results of a study."""

from __future__ import annotations

import html
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pwactl._atomic import PathLike
from pwactl.errors import InputError
from pwactl.proof.files import contents_from
from pwactl.proof.loading import certificate_from, load_certificate
from pwactl.use._tables import csv_text, data_frame, one_line, write_csv

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FIGURES = ("share", "volume", "verified_rate", "settling_bound", "max_gain", "simplices", "seconds")
_OF_OTHER_KINDS = (
    "inputs_passed",
    "proven_accuracy",
    "slowest_move",
    "quickest_move",
    "move_overshoot",
)
_LISTS = ("target_lower", "target_upper")
COLUMNS = ("status", *FIGURES, "path", "message", *_LISTS, *_OF_OTHER_KINDS, "proven_accuracies")
_SHOWN: tuple[str, ...] = ("status", "share", "verified_rate", "settling_bound", *_OF_OTHER_KINDS)
_SHOWN += ("simplices", "seconds", *_LISTS, "proven_accuracies")


@dataclass(frozen=True)
class StudyRow:
    """One design. ``row[name]`` is a parameter or a result, and a failed row's figures are None.

    Attributes:
        parameters: What the design function was given.
        status: ``"certified"``; the ``reason`` of a ``SynthesisError``; ``"error"`` for any other
            exception; or ``"crashed"`` if the process died.
        message: Why there is no certificate.
        share: The region's volume over the domain's.
        volume: The region's volume.
        verified_rate: The certificate's decay rate.
        settling_bound: The certificate's bound on the settling time.
        max_gain: The controller's largest gain.
        simplices: The size of the controller's table.
        seconds: The time that the synthesis took.
        path: The certificate's file, if the study has a folder.
        reused: Whether an earlier run made this row.
        target_lower: The least value of each state in the target set. None if every run converges.
        target_upper: The greatest.
        inputs_passed: The share of the inputs that a filter passes unchanged. A filter has no rate,
            settling bound or gain, and nor has a tracker.
        proven_accuracy: A tracker's bound on its error once settled. Of several, the largest.
        proven_accuracies: That of each command, if there are several.
        slowest_move: The longest time of a tracker's simulated moves, which is not proven.
        quickest_move: The shortest.
        move_overshoot: Their largest overshoot, as a share of the move.
    """

    parameters: dict[str, Any]
    status: str
    message: str = ""
    share: float | None = None
    volume: float | None = None
    verified_rate: float | None = None
    settling_bound: float | None = None
    max_gain: float | None = None
    simplices: int | None = None
    seconds: float | None = None
    path: Path | None = None
    reused: bool = False
    target_lower: list[float] | None = None
    target_upper: list[float] | None = None
    inputs_passed: float | None = None
    proven_accuracy: float | None = None
    proven_accuracies: list[float] | None = None
    slowest_move: float | None = None
    quickest_move: float | None = None
    move_overshoot: float | None = None
    _json: str | None = field(default=None, repr=False)

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name) if name in COLUMNS else self.parameters[name]

    @cached_property
    def certificate(self) -> Any:
        """The certificate, which is read and verified on first use, or None."""
        if self._json:
            return certificate_from(contents_from(json.loads(self._json)))
        return load_certificate(self.path) if self.path else None


class StudyTable(Sequence[StudyRow]):
    """A study's rows, in the order of its parameters. ``table[name]`` is a column, as a list.

    Args:
        rows: Rows of one study or of several.
    """

    def __init__(self, rows: Iterable[StudyRow]) -> None:
        self._rows = tuple(rows)
        self._parameters = tuple(dict.fromkeys(n for row in self._rows for n in row.parameters))

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return StudyTable(self._rows[index])
        if not isinstance(index, str):
            return self._rows[index]
        if index not in self.columns:
            raise InputError(f"no column {index!r}; the columns are {', '.join(self.columns)}")
        return [row[index] if index in COLUMNS else row.parameters.get(index) for row in self]

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the parameters, then those of the results."""
        return (*self._parameters, *COLUMNS)

    def save(self, path: PathLike) -> None:
        """Write the table to ``path`` as CSV, with numbers at full precision."""
        rows = zip(*(self[name] for name in self.columns), strict=True)
        write_csv(path, csv_text(self.columns, rows))

    def to_pandas(self) -> Any:
        """The table as a ``pandas.DataFrame``, with NaN for the figures of a failed row."""
        frame = data_frame((name, self[name]) for name in self.columns)
        return frame.astype(dict.fromkeys((*FIGURES, *_OF_OTHER_KINDS), float))

    def plot(self, x: str | None = None, y: str = "share", *, ax: Axes | None = None) -> Axes:
        """Draw a trade-off, with one line for each choice of the other parameters.

        Args:
            x: The column along the axis. The default is the first parameter that varies.
            y: The column to draw.
            ax: Where to draw. The default is a new figure.
        """
        from pwactl.use.study.tradeoff import plot_tradeoff

        return plot_tradeoff(self, x, y, ax)

    def __repr__(self) -> str:
        lines = self._summary()
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        aligned = ["  ".join(map(str.rjust, line, widths)) for line in lines]
        return "\n".join([*aligned, *self._faults()])

    def _repr_html_(self) -> str:
        names, *lines = ([html.escape(cell) for cell in line] for line in self._summary())
        body = "".join(f"<tr><td>{'</td><td>'.join(line)}</td></tr>" for line in lines)
        faults = "".join(f"<p>{html.escape(fault)}</p>" for fault in self._faults())
        return f"<table><tr><th>{'</th><th>'.join(names)}</th></tr>{body}</table>{faults}"

    def _faults(self) -> list[str]:
        """Each distinct error or crash, whose status alone says little."""
        rows = (row for row in self if row.status in ("error", "crashed"))
        return list(dict.fromkeys(f"{row.status}: {one_line(row.message)}" for row in rows))

    def _summary(self) -> list[list[str]]:
        filled = (name for name in _SHOWN if any(row[name] is not None for row in self))
        names = (*self._parameters, *filled)
        lines = [names, *zip(*(self[name] for name in names), strict=True)]
        return [[brief(value) for value in line] for line in lines]


def brief(value: Any, digits: int = 4) -> str:
    """A value as one short line for people."""
    if value is None:
        return "-"
    return f"{value:.{digits}g}" if isinstance(value, float) else one_line(value)
