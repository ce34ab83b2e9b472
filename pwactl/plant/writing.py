"""Problem files laid out for people to read."""

import json
from typing import Any

_WIDTH = 96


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
