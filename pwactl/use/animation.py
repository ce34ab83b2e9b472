"""A synthesis as a moving picture."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from PIL import Image

from pwactl._arrays import positive_number
from pwactl._atomic import PathLike, replacing
from pwactl.errors import InputError
from pwactl.proof.candidate import Candidate
from pwactl.proof.propose.rates import assess
from pwactl.search.convex_step.rows import region_part
from pwactl.search.synthesizer import Snapshot
from pwactl.use._paths import require_suffix
from pwactl.use.plots import plot
from pwactl.use.plots.canvas import Canvas
from pwactl.use.plots.style import plain
from pwactl.use.plots.view import View

_MOST_FRAMES = 60
_LAST_FRAME_STAYS = 5


def save_animation(
    steps: Iterable[Snapshot],
    path: PathLike,
    *,
    states: int | str | Sequence[int | str] | None = None,
    through: ArrayLike | None = None,
    frame_time: float = 0.4,
) -> None:
    """Write a GIF of a run, with the mesh, V and the region after each step.

    The regions are the search's own floating-point assessments, for the plant's ranges and loop.
    They are not certificates.

    Args:
        steps: What ``Synthesizer.steps()`` yields, or a list of it. Of a run with more than 60
            steps, 60 evenly spaced ones are shown.
        path: The file to write, whose name ends in ``.gif``.
        states: The one or two states to show, by name or index. By default the first two.
        through: A state that places the slice. By default the set point.
        frame_time: The seconds for which each step shows, from 0.02 to 60.
    """
    require_suffix(path, ".gif")
    milliseconds = round(1000 * min(positive_number(frame_time, "frame_time"), 1e6))
    if not 20 <= milliseconds <= 60_000:
        raise InputError(f"frame_time: expected 0.02 to 60 seconds, got {frame_time!r}")
    run, view = _collected(steps, states, through)
    shown = np.linspace(0, len(run) - 1, min(len(run), _MOST_FRAMES)).round().astype(int)
    first, *rest = (_frame(run[index], view) for index in shown)
    durations = [milliseconds] * len(rest) + [_LAST_FRAME_STAYS * milliseconds]
    with replacing(path) as scratch:
        first.save(scratch, save_all=True, append_images=rest, duration=durations, loop=0)


def _collected(steps: Iterable[Snapshot], states: Any, through: Any) -> tuple[list[Snapshot], View]:
    """All the steps. A bad view is refused after the first, not after the whole run."""
    remaining = iter(steps if isinstance(steps, Iterable) else ())
    first = next(remaining, None)
    if not isinstance(first, Snapshot):
        raise InputError("steps: expected at least one step of Synthesizer(...).steps()")
    view = View.of(first.system, None, states, through)
    return [first, *remaining], view


def _frame(state: Snapshot, view: View) -> Image.Image:
    """The axes stand in fixed places and show the whole domain, so that nothing jitters."""
    system, candidate, mesh = state.system, state.candidate, state.candidate.mesh
    recorded_rate = state.record["decay_rate"] if state.record["share"] else 0
    found = assess(system, candidate, 0.999 * recorded_rate)
    scale = found.level if found else np.abs(candidate.lyapunov).max() or 1.0
    design = Candidate(mesh, candidate.lyapunov / scale, candidate.control)
    if found:
        design = design.replace(level=1.0, target_level=(found.candidate.target_level or 0) / scale)
    figure = Figure(figsize=(10.4, 4.8), dpi=90)
    left, right = (figure.add_axes((start, 0.11, 0.36, 0.72)) for start in (0.075, 0.535))
    where: dict[str, Any] = {"states": view.axes, "through": view.through if view.hidden else None}
    plot(mesh, ax=left, system=system, **where)
    if found:
        plot(region_part(design), "region", ax=left, system=system, **where)
    plot(design, "lyapunov", ax=right, system=system, **where)
    for ax in (left, right):
        Canvas(ax, view).frame()
        ax.legend([], []).remove()
    outcome = "no region yet"
    if found:
        share = found.volume / system.domain.volume
        outcome = f"region {share:.1%} of the domain, decay rate {found.decay_rate:.3g}"
    size = f"{len(mesh.simplices):,} simplices"
    figure.suptitle(f"step {state.record['step']}, {plain(state.phase, 30)}: {size}, {outcome}")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").quantize()
