"""Plants from the MATLAB models of the PWATOOLS toolbox."""

from pathlib import Path
from typing import Any

import numpy as np

from pwactl import limits
from pwactl._atomic import PathLike
from pwactl.errors import InputError
from pwactl.plant.io.keys import SAMPLE_TIMES, discrete_time, folded
from pwactl.plant.io.mat_file import read_variables
from pwactl.plant.mode import Mode
from pwactl.plant.pwa import PWASystem
from pwactl.plant.sets import SetLike
from pwactl.plant.values import as_vector, magnitudes, naming, numbers, quoted

_NEEDED = ("A", "a", "E", "e")

_Model = dict[str, Any]


def _is_container(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _given(model: _Model, field: str) -> bool:
    return field in model and (model[field] is None or np.size(model[field]) > 0)


def _find_model(variables: dict[str, Any], variable: str | None) -> _Model:
    structs = {
        name: value.item()
        for name, value in variables.items()
        if _is_container(value) and value.size == 1 and isinstance(value.item(), dict)
    }
    if "A" in variables:  # as `save -struct` writes a model
        structs["(the file's own variables)"] = variables
    models = {name: fields for name, fields in structs.items() if "A" in fields}
    listed = ", ".join(map(quoted, list(models or variables)[:20])) or "nothing"
    if variable is not None and variable not in models:
        raise InputError(f"has no model named {quoted(variable)}: it holds {listed}")
    if not models:
        raise InputError(
            f"has no struct with PWATOOLS's fields A, a, B, E and e: it holds {listed}"
        )
    if variable is None and len(models) > 1:
        raise InputError(f"holds several models, {listed}: choose one with --variable (variable=)")
    return models[variable or next(iter(models))]


def _require_plain_model(model: _Model) -> None:
    for field, value in model.items():
        if (
            folded(field) in SAMPLE_TIMES
            and _given(model, field)
            and not np.array_equal(value, [[0]])
        ):
            raise discrete_time(f"the sample time {field}")
    if missing := [field for field in _NEEDED if field not in model]:
        raise InputError(f"is no PWATOOLS model: it has no field {', '.join(missing)}")
    count = np.size(model["E"]) if _is_container(model["E"]) else 1
    bounding = _is_container(model["A"]) and model["A"].shape == (count, 2)
    if bounding or "pwadi" in str(model.get("type")).lower():
        raise InputError(
            "is a differential inclusion (PWATOOLS type 'pwadi'), with two bounding models in each "
            "region. pwactl proves one model for each region, which says nothing of an inclusion"
        )
    if _given(model, "NR") and not np.array_equal(model["NR"], [[count]]):
        raise InputError(f"NR: differs from the number of cells in E, which is {count}")


def _cells(model: _Model, field: str, count: int | None = None) -> list[Any]:
    """A field's matrix for each region."""
    cells = model[field].ravel("F") if _is_container(model[field]) else [model[field]]
    limits.require_at_most(len(cells), limits.MAX_MODES, "modes")
    if count not in (None, len(cells)):
        raise InputError(f"{field}: has {len(cells)} cells, expected one for each region ({count})")
    arrays = []
    for index, cell in enumerate(cells, 1):
        with naming(f"{field}{{{index}}}"):
            if not isinstance(cell, np.ndarray):
                raise InputError("expected a matrix of real numbers")
            arrays.append(numbers(cell) if cell.size else np.zeros(0))
    return arrays


def _modes(model: _Model) -> list[Mode]:
    count = len(_cells(model, "E"))
    columns = [_cells(model, field, count) for field in _NEEDED]
    columns.append(_cells(model, "B", count) if _given(model, "B") else [None] * count)
    modes = []
    for index, (A, a, E, e, B) in enumerate(zip(*columns, strict=True), 1):
        with naming(f"region {index}"):
            region = {"A": -E, "b": e} if E.size or e.size else None
            modes.append(Mode(A, B, a if a.size else None, region, f"region {index}"))
    return modes


def _domain(model: _Model) -> dict[str, Any]:
    with naming("Domain"):
        given = model["Domain"]
        if _is_container(given):
            ends = np.array([as_vector(numbers(cell), 2, "end") for cell in given.flat])
        elif (ends := numbers(given)).shape[1:] != (2,):
            raise InputError("expected [lower, upper] for each state")
    return {"lower": ends[:, 0], "upper": ends[:, 1]}


def load_matlab(
    path: PathLike,
    *,
    input_limit: Any = None,
    inputs: SetLike = None,
    domain: SetLike = None,
    variable: str | None = None,
    **keywords: Any,
) -> PWASystem:
    """Read a PWATOOLS model. The error lists whatever the file lacks and you did not give.

    Args:
        path: A ``.mat`` file.
        input_limit: The largest magnitude of the inputs: one number, or one for each.
        inputs: In place of that, the admissible inputs in any form that ``Plant`` lists.
        domain: The admissible states. By default the file's ``Domain``.
        variable: Which model to read, if the file holds several.
        **keywords: Those of ``Plant``. By default ``set_point`` is the file's ``xcl``, and
            ``set_input`` is the input that holds it.
    """
    if input_limit is not None and inputs is not None:
        raise InputError("give either input_limit or inputs, not both")
    with naming(str(path)):
        model = _find_model(read_variables(path), variable)
        _require_plain_model(model)
        modes = _modes(model)
        n_inputs = modes[0].B.shape[1] if modes else 0
        if input_limit is not None:
            limit = magnitudes(input_limit, n_inputs, "input_limit")
            inputs = {"lower": -limit, "upper": limit}
        if domain is None and _given(model, "Domain"):
            domain = _domain(model)
        if keywords.get("set_point") is None and _given(model, "xcl"):
            keywords["set_point"] = _cells(model, "xcl", 1)[0]
        lacking = {
            "input limits: give --input-limit (input_limit=)": n_inputs and inputs is None,
            "Domain: give --lower and --upper (domain=)": domain is None,
            "set point xcl: give --set-point (set_point=)": keywords.get("set_point") is None,
        }
        if any(lacking.values()):
            raise InputError(
                "; ".join(f"has no {what}" for what, lacks in lacking.items() if lacks)
            )
        defaults = {"name": Path(path).stem, "source": Path(path).name, "set_input": "auto"}
        return PWASystem(modes, domain, inputs, **defaults | keywords)
