"""A plant as tables, with its equations written out in its own names."""

from collections.abc import Iterable, Sequence

import numpy as np

from pwactl._arrays import Floats
from pwactl.geometry.polygon import Polygon
from pwactl.geometry.polytope import Polytope
from pwactl.plant.base import Plant
from pwactl.plant.pwa import PWASystem
from pwactl.plant.values import shown
from pwactl.use.markup import Markup, table, tag


def variables_table(system: Plant) -> Markup:
    """Each state and input, with its set point and its range."""
    groups = [("state", system.state_labels, system.set_point, system.domain)]
    if system.inputs is not None:
        groups.append(("input", system.input_labels, system.set_input, system.inputs))
    rows = [
        (label, role, *(f"{value + 0:.6g}" for value in values))
        for role, labels, centre, limits in groups
        for label, *values in zip(labels, centre, *limits.bounds, strict=True)
    ]
    return table(("variable", "role", "set point", "lowest", "highest"), rows)


def limits_tables(system: Plant) -> list[Markup]:
    """The limits that ranges do not tell, if there are any."""
    sets = {"states": (system.domain, system.state_names)}
    if system.inputs is not None:
        sets["inputs"] = (system.inputs, system.input_names)
    rows = [
        (role, _lines(_conditions(limits, names)))
        for role, (limits, names) in sets.items()
        if isinstance(limits, Polygon) or not limits.is_box
    ]
    return [table(("limits of", "in full"), rows)] if rows else []


def dynamics_table(system: Plant, most: int | None = None) -> Markup:
    """The equations of the first ``most`` modes and where they hold, or the nonlinear ones."""
    states = system.state_names
    if not isinstance(system, PWASystem):
        data = system.to_dict()
        equations = (f"{x}' = {g}" for x, g in zip(states, data["dynamics"], strict=True))
        values = [f"{name} = {value:.6g}" for name, value in data.get("parameters", {}).items()]
        rows = [("dynamics", _lines(equations)), ("parameters", _lines(values))]
        return table((), rows if values else rows[:1])
    terms = [*states, *system.input_names, ""]
    slopes = np.concatenate([system.A, system.B, system.e[..., None]], axis=2)
    modes = [
        (
            mode.name or f"mode {index}",
            _lines(_conditions(system.regions[index], states) or ["everywhere"]),
            _lines(
                f"{x}' = {_sum(row, terms)}" for x, row in zip(states, slopes[index], strict=True)
            ),
        )
        for index, mode in enumerate(system.modes[:most])
    ]
    more = [(f"{len(system.modes) - len(modes)} more", "", "")][: len(system.modes) - len(modes)]
    return table(("mode", "holds where", "dynamics"), [*modes, *more])


def _conditions(limits: Polytope | Polygon, names: Sequence[str]) -> list[str]:
    if isinstance(limits, Polygon):
        data = limits.to_dict()
        holes = [f"outside the hole {_corners(hole)}" for hole in data.get("holes", [])]
        return [f"inside the polygon {_corners(data['polygon'])}", *holes]
    return [
        f"{_sum(-row, names)} ≥ {0 - offset:.6g}"
        if (row <= 0).all()
        else f"{_sum(row, names)} ≤ {offset + 0:.6g}"
        for row, offset in zip(limits.A, limits.b, strict=True)
    ]


def _corners(ring: Iterable[Sequence[float]]) -> str:
    return ", ".join(shown(corner) for corner in ring)


def _sum(weights: Floats, names: Sequence[str]) -> str:
    """A sum such as ``x1 - 0.5 x2 + 3``. A term with an empty name is the constant."""
    words = []
    for weight, name in zip(weights, names, strict=True):
        if weight:
            size = "" if abs(weight) == 1 and name else f"{abs(weight):.6g}"
            words += ["-" if weight < 0 else "+", f"{size} {name}".strip()]
    if not words:
        return "0"
    return words[0].strip("+") + " ".join(words[1:])


def _lines(lines: Iterable[str]) -> Markup:
    return tag("pre", "\n".join(lines))
