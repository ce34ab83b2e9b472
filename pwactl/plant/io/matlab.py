"""Plants from MAT files: A and B, num and den, a PWATOOLS model, or an MPT ``sysStruct``."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pwactl._atomic import PathLike
from pwactl.errors import InputError
from pwactl.geometry.polytope import Polytope
from pwactl.plant.io import mat_unconverted, mpt, pwatools
from pwactl.plant.io.keys import SAMPLE_TIMES, discrete_time, folded
from pwactl.plant.io.mat_file import MALFORMED, UNNAMED, Unread, read_variables
from pwactl.plant.io.mat_model import Layout, Model, is_cell_array, matrix
from pwactl.plant.io.mat_time import sample_time_of
from pwactl.plant.linear.arguments import sampled_arguments
from pwactl.plant.model.mode import Mode
from pwactl.plant.outputs import outputs_among
from pwactl.plant.pwa import PWASystem
from pwactl.plant.sets import SetLike, bounded_set, common_part
from pwactl.plant.values import magnitudes, naming, quoted

_LOOSE = "A"  # the name of the model that the file's own variables make up
_FIELDS = frozenset((*pwatools.FIELDS, *mpt.FIELDS, "num", "den"))


def _is_wanted(name: str) -> bool:
    return name in _FIELDS or folded(name) in SAMPLE_TIMES | mat_unconverted.NAMES


def _no_model(variables: dict[str, Any], variable: str | None) -> InputError:
    """Why the file has no model, or none named ``variable``."""
    names = [variable] if variable in variables else list(variables)
    held = [
        f"{name if name == UNNAMED else quoted(name)} {value.cause}"
        if isinstance(value := variables[name], Unread)
        else f"{quoted(name)} {'has no field A' if isinstance(value, dict) else 'is no struct'}"
        for name in names[:10]
    ]
    message = "has no matrix A, and no struct with a field A, nor num and den"
    if variable is not None:
        message = f"has no model named {quoted(variable)}"
    if any(" is an object " in line for line in held):
        held.append("objects are not read, so save a model's matrices: [A, B] = ssdata(sys)")
    return InputError(f"{message}: {'; '.join(held) or 'it holds nothing'}")


def _chosen_model(variables: dict[str, Any], variable: str | None) -> tuple[str, Model]:
    """The name and the fields of the model that the user means."""
    models = {
        name: Model(value)
        for name, value in variables.items()
        if isinstance(value, dict) and "A" in value
    }
    if "A" in variables and _LOOSE not in models:
        models[_LOOSE] = Model(variables)
    if variable in variables or not models:  # Matrices come before a transfer function.
        structs = {name: one for name, one in variables.items() if isinstance(one, dict)}
        ratios = structs | {_LOOSE: variables}
        models = {name: Model(one) for name, one in ratios.items() if "den" in one} | models
    if variable in models:
        return variable, models[variable]
    if not models or variable in variables:
        raise _no_model(variables, variable)
    # Many things are called A. One with an input or with regions is more likely a plant.
    likely = [name for name in models if any(map(models[name].has, ("B", "E", "guardX")))]
    names = likely or list(models)
    listed = ", ".join(map(quoted, names[:20]))
    if variable is not None:
        raise InputError(f"has no model named {quoted(variable)}: it holds {listed}")
    if len(names) > 1:
        raise InputError(f"holds several models, {listed}: choose one with --variable (variable=)")
    return names[0], models[names[0]]


def _layout(name: str, model: Model) -> Layout:
    """How the model is laid out, which is the same for a struct and for a file's own variables."""
    fields = model.fields
    if UNNAMED in fields:  # it may have been B, or a sample time
        raise InputError(f"a part of the file {MALFORMED.cause}")
    if "A" not in fields:  # a transfer function
        return Layout(model)
    if {"a", "E", "e"} <= fields.keys():
        return pwatools.PwaTools(model)
    n = max(np.shape(fields["A"]), default=1)
    fitting = [key for key in "aEef" if model.has(key) and n in np.shape(fields[key])]
    has_guards = any(map(model.has, ("guardX", "guardU", "guardC")))
    if is_cell_array(fields["A"]) and fitting not in ([], ["f"]):
        return pwatools.PwaTools(model)  # which names the fields that it lacks
    if strays := [key for key in fitting if key != "f"]:
        raise InputError(
            f"{strays[0]}: fits the dynamics, as an affine term or a descriptor matrix would, and "
            "is read only in a PWATOOLS model, with all of a, E and e. Name an affine term f, and "
            "remove what is no part of the plant"
        )
    if name == "sysStruct" or has_guards or fitting or (model.has("umin") and model.has("umax")):
        return mpt.SysStruct(model)
    return pwatools.PwaTools(model) if is_cell_array(fields["A"]) else Layout(model)


def _domain(layout: Layout, given: SetLike, n: int, keywords: Mapping[str, Any]) -> SetLike:
    """The user's domain or else the model's, within the model's limits on its outputs."""
    further = (mpt.state_limits if given is None else mpt.output_limits)(layout.model, n)
    if given is None and (given := layout.domain(n)) is None:
        return mpt.if_bounded(further)
    if not len(further.b):
        return given
    axes = outputs_among(keywords, n).axes
    with naming("domain"):
        states = bounded_set(given, axes)
    with naming("the limits on the states and outputs"):
        part = common_part(states, further)
    return mpt.if_bounded(part) if isinstance(part, Polytope) else part


def _transfer_function(model: Model, sample_time: float) -> dict[str, Any]:
    """A model's num and den, which are cell arrays for several inputs or outputs."""
    model.require("num", "den")
    part: dict[str, Any] = {"sample_time": sample_time}
    for field in "num", "den":
        value, cells = model.fields[field], [one.ravel() for one in model.cells(field)]
        rows = len(value) if is_cell_array(value) else 1  # Its cells come column by column.
        part[field] = (
            [cells[row::rows] for row in range(rows)] if is_cell_array(value) else matrix(value)
        )
    return part


def _input_limits(model: Model, input_limit: Any, inputs: SetLike, m: int) -> SetLike:
    """The user's limits, or else the model's."""
    if input_limit is not None:
        limit = magnitudes(input_limit, m, "input_limit")
        return {"lower": -limit, "upper": limit}
    return mpt.input_limits(model, m) if inputs is None and m else inputs


def _require_given(has_inputs: bool, has_domain: bool, has_set_point: bool = True) -> None:
    given = {
        "limits for every input: give --input-limit (input_limit=)": has_inputs,
        "bounded domain: give --lower and --upper (domain=)": has_domain,
        "set point xcl: give --set-point (set_point=)": has_set_point,
    }
    if not all(given.values()):
        raise InputError("; ".join(f"has no {what}" for what, has in given.items() if not has))


def _sampled(modes: list[Mode], sample_time: float, keywords: dict[str, Any]) -> dict[str, Any]:
    """The plant's arguments for ``modes`` in discrete time, which must be one linear model."""
    if len(modes) > 1 or modes[0].models:
        raise discrete_time("the sample time", is_linear=False)
    arguments = sampled_arguments(modes[0], sample_time, keywords)
    return arguments | {"modes": replace(arguments["modes"], region=modes[0].region)}


def load_matlab(
    path: PathLike,
    *,
    input_limit: Any = None,
    inputs: SetLike = None,
    domain: SetLike = None,
    variable: str | None = None,
    continuous: bool = False,
    discrete: bool = False,
    **keywords: Any,
) -> PWASystem:
    """Read plain A and B, num and den, a PWATOOLS model or an MPT ``sysStruct``.

    A linear model in discrete time is converted, as by ``PWASystem.from_linear_model``.

    What you give overrides the file, but for its limits on outputs, which cut any domain. The
    error lists whatever neither has.

    Args:
        path: A ``.mat`` file.
        input_limit: The largest magnitude of the inputs: one number, or one for each.
        inputs: In place of that, the admissible inputs in any form that ``Plant`` lists.
        domain: The admissible states, or a transfer function's outputs.
        variable: Which model to read, if the file holds several. ``"A"`` is the one that the
            file's own variables make up.
        continuous: Take the model in continuous time, whatever sample time the file holds or
            implies. Nothing is converted.
        discrete: A sample time that the file holds is the model's, even if it is no struct's Ts.
        **keywords: Those of ``Plant``. By default ``set_point`` is the ``xcl`` of a PWATOOLS
            model and otherwise zero, and ``set_input`` is the input that holds it.
    """
    if input_limit is not None and inputs is not None:
        raise InputError("give either input_limit or inputs, not both")
    if continuous and discrete:
        raise InputError("give either continuous or discrete, not both")
    with naming(str(path)):
        name, model = _chosen_model(read_variables(path, _is_wanted), variable)
        layout = _layout(name, model)
        sample_time = 0.0 if continuous else sample_time_of(layout, name != _LOOSE, discrete)
        mat_unconverted.require_convertible(model)
        keywords = {"name": Path(path).stem, "source": Path(path).name} | keywords
        if "A" not in model.fields:
            part = _transfer_function(model, sample_time)
            m = model.fields["num"].shape[1] if is_cell_array(model.fields["num"]) else 1
            inputs = _input_limits(model, input_limit, inputs, m)
            _require_given(inputs is not None, domain is not None)
            return PWASystem.from_linear_model(part, domain, inputs, **keywords)
        modes = layout.modes()
        n, m = modes[0].each_model[0].B.shape
        inputs = _input_limits(model, input_limit, inputs, m)
        keywords = {"set_input": "auto"} | layout.names(n, m) | keywords
        domain = _domain(layout, domain, n, keywords)
        if keywords.get("set_point") is None:
            keywords["set_point"] = layout.set_point(n)
        _require_given(
            not m or inputs is not None, domain is not None, keywords["set_point"] is not None
        )
        if sample_time:
            return PWASystem(domain=domain, inputs=inputs, **_sampled(modes, sample_time, keywords))
        keywords.setdefault("description", layout.description)
        return PWASystem(modes, domain, inputs, **keywords)
