"""Which pictures there are of each object."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pwactl.errors import InputError
from pwactl.geometry.cpa import CPAFunction
from pwactl.geometry.triangulation import Triangulation
from pwactl.plant.base import Plant
from pwactl.plant.io.keys import suggestion
from pwactl.proof.base import Certificate
from pwactl.proof.candidate import Candidate
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.proof.filter import FilterCertificate
from pwactl.proof.region import Region
from pwactl.proof.tracker import TrackerCertificate
from pwactl.proof.verdict import Verdict
from pwactl.use.plots import commanded, interval, runs, scenes
from pwactl.use.plots.history import history
from pwactl.use.plots.style import add_legend, new_axes
from pwactl.use.plots.verdicts import violations
from pwactl.use.simulation.result import Trajectories, Trajectory

Painter = Callable[..., None]

_DESIGN: dict[str, Painter] = {
    "lyapunov": scenes.lyapunov,
    "region": scenes.region,
    "mesh": scenes.triangulation,
    "control": scenes.control,
}
_RUNS: dict[str, Painter] = {
    "states": runs.state_response,
    "inputs": runs.input_response,
    "outputs": commanded.outputs,
    "error": commanded.error,
    "lyapunov": runs.decay,
    "phase": runs.phase,
    "correction": runs.correction,
    "estimate": runs.estimate_error,
}
_FILTER: dict[str, Painter] = {
    "interval": interval.width,
    "lower": interval.lower,
    "upper": interval.upper,
    **{kind: _DESIGN[kind] for kind in ("region", "lyapunov", "mesh")},
    "history": history,
}
# The first kind of each is its default.
KINDS: dict[type, dict[str, Painter]] = {
    Plant: {"modes": scenes.modes},
    Triangulation: {"mesh": scenes.triangulation},
    CPAFunction: {"values": scenes.values},
    Candidate: _DESIGN,
    Verdict: {"violations": violations},
    ClosedLoopCertificate: {"region": scenes.region, **_DESIGN, "history": history},
    FilterCertificate: _FILTER,
    TrackerCertificate: _FILTER,
    Region: {"region": scenes.region},
    Trajectory: _RUNS,
    Trajectories: _RUNS,
}


def plot(obj: Any, kind: str | None = None, *, ax: Axes | None = None, **options: Any) -> Axes:
    """Draw one ``kind`` of picture of ``obj`` on ``ax``, or on a new figure, with ``options``."""
    painter = _painter(obj, kind)
    _require_options(options, painter, ["system"] * isinstance(obj, Triangulation | Candidate))
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax: expected one matplotlib Axes, got {type(ax).__name__}")
    subject = obj if painter is history else _subject(obj, options)
    target = new_axes() if ax is None else ax
    try:
        painter(target, subject, **options)
    except InputError:
        if ax is None:
            from matplotlib import pyplot

            pyplot.close(target.figure.number)  # type: ignore[union-attr]
        raise
    add_legend(target)
    return target


def _painter(obj: Any, kind: str | None) -> Painter:
    for cls, painters in KINDS.items():
        if isinstance(obj, cls):
            kind = next(iter(painters)) if kind is None else kind
            _require_known(kind, painters, "kind")
            return painters[kind]
    raise InputError(f"there is no picture of a {type(obj).__name__}")


def _require_options(options: dict[str, Any], painter: Painter, others: list[str]) -> None:
    defaults = painter.__kwdefaults__ or {}
    for name, value in options.items():
        _require_known(name, [*defaults, *others], "option")
        if isinstance(defaults.get(name), bool) and not isinstance(value, bool | np.bool_):
            raise InputError(f"{name}: expected True or False, got {value!r}")


def _require_known(word: Any, known: Collection[str], what: str) -> None:
    if word not in list(known):
        raise InputError(f"unknown {what} {word!r} for this plot: {suggestion(str(word), known)}")


def _subject(obj: Any, options: dict[str, Any]) -> Any:
    """``obj`` in the form that its painters take. It may take ``system`` out of ``options``."""
    if options.get("system") is not None:
        _require_match(options["system"], obj if isinstance(obj, Triangulation) else obj.mesh)
    match obj:
        case Triangulation():
            blank = Candidate(obj, np.zeros(len(obj.vertices)))
            return scenes.Design(blank, options.pop("system", None))
        case Candidate():
            return scenes.Design(obj, options.pop("system", None))
        case Certificate():
            return scenes.Design.of(obj)
        case Region():
            candidate = Candidate(obj.lyapunov.mesh, obj.lyapunov.values, level=obj.level)
            return scenes.Design(candidate, obj.system, proven=True)
        case Trajectory():
            return [obj]
    return obj


def _require_match(system: Any, mesh: Triangulation) -> None:
    if not isinstance(system, Plant) or system.n_states != mesh.dimension:
        raise InputError(f"system: expected a plant with {mesh.dimension} states, got {system!r}")
