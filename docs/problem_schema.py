"""Prints the JSON Schema of the problem file.

``python docs/problem_schema.py > docs/problem.schema.json`` renews the published one.
"""

import json
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from pwactl import limits
from pwactl.plant.io.schema import Problem, RangePart, SetPart


def _named(name: str) -> dict[str, Any]:
    return {"$ref": f"#/$defs/{name}"}


def _list_of(*forms: dict[str, Any]) -> dict[str, Any]:
    return {"type": "array", "items": forms[0] if len(forms) == 1 else {"anyOf": list(forms)}}


_KINDS = ("modes", "dynamics", "transfer_function", "state_space")
_ENTRY = {"type": ["number", "string", "null"]}
_FORMS = {
    "Numbers": {
        "description": 'A number, a list, a list of rows, or text such as "[0 1; -2 -3]".',
        "anyOf": [{"type": ["number", "string"]}, _list_of(_ENTRY, _list_of(_ENTRY))],
    },
    "Entries": {
        "description": 'Numbers, of which any may be an expression in the parameters, as "-1/L".',
        **_named("Numbers"),
    },
    "Parameter": {
        "description": 'A number, or a range such as "4.7e-5 +- 10%" or "3 +- 0.5".',
        "anyOf": [{"type": ["number", "string"]}, _named("RangePart")],
    },
    "Output": {
        "description": 'A sum such as "x1 - 2*x2", or a coefficient for each state.',
        **_named("Numbers"),
    },
    "Polynomials": {
        "description": "Coefficients, or for each output a row with those for each input.",
        "anyOf": [_named("Numbers"), _list_of(_list_of(_named("Numbers")))],
    },
    "Command": {
        "description": "[lower, upper], one value, or an object with lower and upper.",
        "anyOf": [_named("Numbers"), {"type": "object", "required": ["lower", "upper"]}],
    },
    "State": {
        "description": 'Numbers, or some by name, as in {"gap": 0.006}.',
        "anyOf": [
            _named("Numbers"),
            {"type": "object", "additionalProperties": {"type": ["number", "string"]}},
        ],
    },
    "Set": {
        "description": 'An object, or linear inequalities such as "abs(x1) <= 2".',
        "anyOf": [_named("SetPart"), {"type": "string"}, _list_of({"type": "string"})],
    },
}


class _Generator(GenerateJsonSchema):
    """Leaves out the titles and the nulls that pydantic adds, and names the shared forms."""

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def nullable_schema(self, schema: Any) -> dict[str, Any]:
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: Any) -> dict[str, Any]:
        return self.generate_inner(schema["schema"])


def _link(node: dict[str, Any]) -> dict[str, Any]:
    return _named(node.pop("form")) | node if "form" in node else node


def schema_text() -> str:
    """The schema of a problem file in its plain spelling."""
    problem, sets, ranges = (
        part.model_json_schema(schema_generator=_Generator)
        for part in (Problem, SetPart, RangePart)
    )
    problem["$defs"] |= {"SetPart": sets, "RangePart": ranges, **_FORMS}
    problem["$defs"]["ModePart"]["oneOf"] = [{"required": [k]} for k in ("A", "models", "dynamics")]
    problem["properties"]["modes"]["maxItems"] = limits.MAX_MODES
    problem["oneOf"] = [{"required": [key]} for key in _KINDS]
    problem = {"$schema": _Generator.schema_dialect, **problem, "title": "pwactl problem file"}
    return json.dumps(json.loads(json.dumps(problem), object_hook=_link), indent=2) + "\n"


if __name__ == "__main__":
    print(schema_text(), end="")
