"""Plants as problem files, laid out for people to read."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

from pwactl.plant.input_limits import as_texts
from pwactl.plant.loop import loop_entry
from pwactl.plant.names import default_names

if TYPE_CHECKING:
    from pwactl.plant.base import Plant

TEXTS = ("name", "description", "source", "time_unit")
_WIDTH = 96


def problem_data(plant: Plant) -> dict[str, Any]:
    """``plant`` as plain data, without the labels that have their defaults."""
    n, m = plant.n_states, plant.n_inputs
    labels = {
        "states": (plant.state_names, default_names("x", n)),
        "state_units": (plant.state_units, ("",) * n),
        "input_names": (plant.input_names, default_names("u", m)),
        "input_units": (plant.input_units, ("",) * m),
    }
    data = {key: text for key in TEXTS if (text := getattr(plant, key))}
    data |= {key: list(words) for key, (words, default) in labels.items() if words != default}
    if plant.outputs:
        data["outputs"] = plant.outputs.to_dict()
    data["domain"] = plant.domain.to_dict()
    if plant.inputs is not None:
        data["inputs"] = as_texts(plant.inputs) or plant.inputs.to_dict()
    data |= plant.model.file_entry()
    if plant.parameters:
        ranges = {name: values._asdict() for name, values in plant.ranges.items()}
        data["parameters"] = dict(plant.parameters) | ranges
    if plant.set_point.any() or plant.set_input.any() or plant.commands:
        held = {"u": plant.set_input.tolist()} if m else {}
        data["equilibrium"] = {"x": plant.set_point.tolist(), **held}
    demands = {"commands": plant.commands.to_dict(), "accuracy": plant.accuracy.to_dict()}
    data |= {key: entry for key, entry in demands.items() if entry}
    if loop := loop_entry(plant.loop):
        data["loop"] = loop
    if plant.kept_states:
        data["kept_states"] = [
            {key: value for key, value in one._asdict().items() if value}
            for one in plant.kept_states
        ]
    return data


def oldest_format(plant: Plant) -> int:
    """The oldest version of the certificate file that can hold ``plant``."""
    by_name = plant.outputs, plant.sensors, plant.commands, plant.accuracy
    is_in_loop = plant.loop.start_input is not None or plant.loop.included_dead_time
    if is_in_loop or plant.kept or any(by_name):
        return 3
    is_plain = plant.is_exact and not plant.is_disturbed and not plant.limits.are_joint
    return 1 if is_plain and plant.model.fits_format_1 else 2


def _json(value: Any, indent: str = "") -> str:
    """JSON in which whatever fits on one line stays there."""
    line, inner = json.dumps(value, ensure_ascii=False), indent + "  "
    if len(indent + line) <= _WIDTH or not isinstance(value, dict | list):
        return line
    if isinstance(value, dict):
        lines = [f"{inner}{_json(key)}: {_json(item, inner)}" for key, item in value.items()]
    else:
        lines = [inner + _json(item, inner) for item in value]
    return line[0] + "\n" + ",\n".join(lines) + "\n" + indent + line[-1]


def problem_text(data: dict[str, Any], suffix: str = ".json") -> str:
    """``data`` as the text of a file whose name ends in ``suffix``."""
    if suffix.lower() not in (".yaml", ".yml"):
        return _json(data) + "\n"
    import yaml

    return yaml.safe_dump(data, sort_keys=False, default_flow_style=None, allow_unicode=True)
