"""A plant as tables, with its equations written out in its own names."""

from collections.abc import Iterable, Sequence

import numpy as np

from pwactl.geometry.polygon import Polygon
from pwactl.geometry.polytope import Polytope
from pwactl.plant.base import Plant
from pwactl.plant.values import shown, shown_inequalities, shown_sum
from pwactl.use.coverage import loop_terms
from pwactl.use.markup import Markup, table, tag
from pwactl.use.tracking_terms import command_terms


def variables_table(system: Plant) -> Markup:
    """Each state and input, with its set point and its range."""
    labels = system.state_labels + system.input_labels
    roles = ["state"] * system.n_states + ["input"] * system.n_inputs
    rest = np.r_[system.set_point, system.set_input]
    rows = [
        (label, role, *(f"{value + 0:.6g}" for value in values))
        for label, role, *values in zip(labels, roles, rest, *system.limits.box, strict=True)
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
    joint = system.limits.joint
    names = system.state_names + system.input_names
    lines = shown_inequalities(np.c_[joint.by_state, joint.by_input], joint.bounds, names)
    for line, modes in zip(lines, joint.in_force.T, strict=True):
        where = "" if modes.all() else f" in {system.model.name_of(int(modes.argmax()))}"
        rows.append((f"inputs{where}", _lines([line])))
    return [table(("limits of", "in full"), rows)] if rows else []


def dynamics_table(system: Plant, most: int | None = None) -> Markup:
    """The equations of the first ``most`` modes, where they hold, any parameters, and the loop."""
    states, rows = system.state_names, list[tuple[str, str, str]]()
    for index, region in enumerate(system.regions[:most]):
        sides = zip(states, system.model.right_sides(index), strict=True)
        where = _lines(_conditions(region, states) or ["everywhere"])
        rows.append((system.model.name_of(index), where, _lines(f"{x}' = {f}" for x, f in sides)))
    if hidden := len(system.regions) - len(rows):
        rows.append((f"{hidden} more", "", ""))
    if system.outputs:
        sums = (f"{name} = {shown_sum(row, states)}" for name, row in system.outputs.items())
        rows.append(("outputs", "", _lines(sums)))
    if system.commands:
        rows.append(("commands", "", _lines(command_terms(system))))
    if system.parameters:
        rows.append(
            ("parameters", "", _lines(_parameter(system, name) for name in system.parameters))
        )
    if terms := loop_terms(system):
        rows.append(("loop", "", _lines(terms)))
    return table(("mode", "holds where", "dynamics"), rows)


def _parameter(system: Plant, name: str) -> str:
    text, ends = f"{name} = {system.parameters[name]:.6g}", system.ranges.get(name)
    return f"{text}, from {ends.lower:.6g} to {ends.upper:.6g}" if ends else text


def _conditions(limits: Polytope | Polygon, names: Sequence[str]) -> list[str]:
    if isinstance(limits, Polygon):
        data = limits.to_dict()
        holes = [f"outside the hole {_corners(hole)}" for hole in data.get("holes", [])]
        return [f"inside the polygon {_corners(data['polygon'])}", *holes]
    return shown_inequalities(limits.A, limits.b, names)


def _corners(ring: Iterable[Sequence[float]]) -> str:
    return ", ".join(shown(corner) for corner in ring)


def _lines(lines: Iterable[str]) -> Markup:
    return tag("pre", "\n".join(lines))
