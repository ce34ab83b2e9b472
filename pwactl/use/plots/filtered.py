"""What a safety filter did, drawn over the pictures of its runs."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.use.plots.style import COLOURS, GREY
from pwactl.use.simulation.filtering import Filtering
from pwactl.use.simulation.result import Trajectory

_ACTS = "the filter acts"
_COLOUR = COLOURS[4]
_BEYOND = 0.5  # of the input's range: how far past its limits a wanted input is kept in view


def work_of(runs: Sequence[Trajectory], kind: str) -> list[Filtering]:
    """The filter's record in each run, for a ``kind`` of picture that needs it."""
    if any(run.filtering is None for run in runs):
        raise InputError(f"kind {kind!r}: these runs had no safety filter")
    return [run.filtering for run in runs if run.filtering]


def shade_stretches(ax: Axes, runs: Sequence[Trajectory]) -> None:
    """Shade the times at which the filter of a lone run acted."""
    if len(runs) == 1 and (work := runs[0].filtering) and len(work.stretches):
        bars = [(start, end - start) for start, end in work.stretches]
        look = {"facecolor": _COLOUR, "alpha": 0.25, "linewidth": 0, "zorder": 0.5, "label": _ACTS}
        limits = ax.dataLim.frozen()
        ax.broken_barh(bars, (0, 1), transform=ax.get_xaxis_transform(), **look)  # type: ignore[arg-type]
        ax.dataLim.set(limits)


def draw_wanted(ax: Axes, run: Trajectory, wanted: Floats, limits: Floats) -> None:
    """One ``wanted`` input, for each sample. Far past its ``limits`` it is cut off."""
    assert run.filtering is not None
    room = _BEYOND * np.ptp(limits)
    shown = wanted.clip(limits[0] - room, limits[1] + room)
    ax.plot(
        np.r_[run.filtering.times, run.filtering.end],
        np.r_[shown, shown[-1]],
        drawstyle="steps-post" if run.sample_time else "default",
        color=GREY,
        linewidth=1.0,
        linestyle=(0, (4, 1.5)),
        zorder=1.9,
        label="wanted" if np.array_equal(shown, wanted) else "wanted (cut off)",
    )


def mark_path(ax: Axes, run: Trajectory, axes: list[int]) -> None:
    """Thicken the parts of a path in the state space along which the filter acted."""
    if (work := run.filtering) is None or not work.acted.any():
        return
    acted = work.acted[work.latest(run.times)]
    acted[1:] |= acted[:-1].copy()  # up to the point at which it stops
    path = np.where(acted[:, None], run.states[:, axes], np.nan)
    ax.plot(*path.T, color=_COLOUR, linewidth=4, alpha=0.8, zorder=2.8, label=_ACTS)
