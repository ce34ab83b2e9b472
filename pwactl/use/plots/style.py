"""The look that all plots share. No colour is the only sign of anything."""

import textwrap
from collections.abc import Iterable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import AutoLocator, ScalarFormatter
from matplotlib.transforms import ScaledTranslation

from pwactl.use._tables import one_line

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
MARKERS = "osD^vPX<"
INK = "#1a1a1a"
GREY = "#777777"
SIZE = (5.8, 5.2)
LIMIT_STYLE: dict[str, Any] = {"linewidth": 0.8, "linestyle": (0, (2, 2))}
TARGET_STYLE: dict[str, Any] = {"color": "#b2182b", "linewidth": 1.3}
_LONGEST_TEXT = 64
_LONGEST_NOTE = 400
_NOTE_ID = "pwactl-note"


def series(index: int) -> dict[str, Any]:
    """The colour, dashes and marker of one line among several."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "linestyle": DASHES[index % len(DASHES)],
        "marker": MARKERS[index % len(MARKERS)],
    }


def plain(text: object, longest: int = _LONGEST_TEXT) -> str:
    """A user's text as one line of at most ``longest`` letters, which is not read as a formula."""
    line = one_line(text)
    if len(line) > longest:
        line = line[: longest - 1] + "…"
    if line.startswith("_"):  # a legend would skip it
        line = "\N{HAIR SPACE}" + line
    return line.replace("$", r"\$")


def with_unit(name: str, unit: str | None) -> str:
    """An axis label such as ``time [s]``."""
    return f"{name} [{plain(unit)}]" if unit else name


def new_axes() -> Axes:
    """Axes on a new figure that pyplot and notebooks can show."""
    from matplotlib import pyplot

    return pyplot.subplots(figsize=SIZE, layout="constrained")[1]


def shorten_ticks(ax: Axes) -> None:
    """Take a common power of ten out of small or large numbers, which would run together."""
    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
            formatter.set_powerlimits((-2, 4))
        if isinstance(locator := axis.get_major_locator(), AutoLocator):
            locator.set_params(steps=[1, 2, 5, 10])


def add_note(ax: Axes, text: str) -> None:
    """Keep ``text`` with ``ax``, as the name of an empty line, for the title of its legend."""
    ax.add_artist(Line2D([], [], label=f"_{plain(text, _LONGEST_NOTE)}", gid=_NOTE_ID))


def _notes(axes: Iterable[Axes], width: int) -> dict[str, Any]:
    """The arguments for a legend that has each distinct note of ``axes`` in its title."""
    lines = (line for ax in axes for line in ax.lines if line.get_gid() == _NOTE_ID)
    notes = dict.fromkeys(str(line.get_label())[1:] for line in lines)
    wrapped = (textwrap.fill(note, width, break_long_words=False) for note in notes)
    return {"title": "\n".join(wrapped), "title_fontsize": "small"}


def add_legend(ax: Axes) -> None:
    """Name each labelled thing once, under the axes, where the legend hides nothing."""
    entries: dict[str, Any] = {}
    for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
        if entries.setdefault(label, handle) is not handle:
            handle.set_label(f"_{label}")  # so that a legend of the user's own skips it too
    if not entries:
        return
    ax.legend(
        entries.values(),
        entries.keys(),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + ScaledTranslation(0, -0.5, ax.figure.dpi_scale_trans),
        ncols=max(1, min(4, 66 // (6 + max(map(len, entries))))),
        frameon=False,
        fontsize="small",
        columnspacing=1.2,
        **_notes([ax], width=66),
    )


def share_legend(figure: Figure) -> None:
    """Replace the legends of a figure's panels by one under them all."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= zip(labels, handles, strict=True)
        if legend := ax.get_legend():
            legend.remove()
    figure.legend(
        entries.values(),
        entries.keys(),
        loc="outside lower center",
        ncols=max(
            1, min(5, round(13 * figure.get_figwidth()) // (6 + max(map(len, entries), default=0)))
        ),
        frameon=False,
        **_notes(figure.axes, width=round(13 * figure.get_figwidth())),
    )
