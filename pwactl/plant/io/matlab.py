"""Plants from MAT files: plain A and B, a PWATOOLS model, or an MPT ``sysStruct``."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pwactl._atomic import PathLike
from pwactl.errors import InputError
from pwactl.geometry.polytope import Polytope
from pwactl.plant.io import mat_unconverted, mpt, pwatools
from pwactl.plant.io.keys import SAMPLE_TIMES, discrete_time, folded
from pwactl.plant.io.mat_file import MALFORMED, UNNAMED, Unread, read_variables
from pwactl.plant.io.mat_model import Layout, Model, is_cell_array
from pwactl.plant.outputs import outputs_among
from pwactl.plant.pwa import PWASystem
from pwactl.plant.sets import SetLike, bounded_set, common_part
from pwactl.plant.values import magnitudes, naming, quoted

_LOOSE = "A"  # the name of the model that the file's own variables make up
_FIELDS = frozenset(pwatools.FIELDS + mpt.FIELDS)
_IF_CONTINUOUS = "If A is that of a differential equation, give --continuous (continuous=True)"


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
    message = "has no matrix A, and no struct with a field A"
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


def _require_continuous(name: str, layout: Layout) -> None:
    """Refuse a model that is in discrete time, or may be."""
    model = layout.model
    times = [field for field in model.fields if folded(field) in SAMPLE_TIMES and model.has(field)]
    for field in times:
        value = model.fields[field]
        if np.array_equal(value, [[0]]):
            continue
        if name != _LOOSE and field == "Ts" and isinstance(value, np.ndarray):
            raise discrete_time("the sample time Ts", is_linear=type(layout) is Layout)
        raise InputError(
            f"holds {field}, which may be the sample time of a discrete-time model, and pwactl "
            f"takes continuous time only. {_IF_CONTINUOUS}"
        )
    if not times and isinstance(layout, mpt.SysStruct):
        raise InputError(
            "has fields of an MPT sysStruct, and no Ts = 0. MPT takes such a model in discrete "
            f"time, and pwactl takes continuous time only. {_IF_CONTINUOUS}"
        )


def load_matlab(
    path: PathLike,
    *,
    input_limit: Any = None,
    inputs: SetLike = None,
    domain: SetLike = None,
    variable: str | None = None,
    continuous: bool = False,
    **keywords: Any,
) -> PWASystem:
    """Read plain A and B, a PWATOOLS model or an MPT ``sysStruct``, in continuous time.

    What you give overrides the file, but for its limits on outputs, which cut any domain. The
    error lists whatever neither has.

    Args:
        path: A ``.mat`` file.
        input_limit: The largest magnitude of the inputs: one number, or one for each.
        inputs: In place of that, the admissible inputs in any form that ``Plant`` lists.
        domain: The admissible states.
        variable: Which model to read, if the file holds several. ``"A"`` is the one that the
            file's own variables make up.
        continuous: Take the model in continuous time, whatever sample time the file holds or
            implies. Nothing is converted.
        **keywords: Those of ``Plant``. By default ``set_point`` is the ``xcl`` of a PWATOOLS
            model and otherwise zero, and ``set_input`` is the input that holds it.
    """
    if input_limit is not None and inputs is not None:
        raise InputError("give either input_limit or inputs, not both")
    with naming(str(path)):
        name, model = _chosen_model(read_variables(path, _is_wanted), variable)
        layout = _layout(name, model)
        if not continuous:
            _require_continuous(name, layout)
        mat_unconverted.require_convertible(model)
        modes = layout.modes()
        n, m = modes[0].each_model[0].B.shape
        if input_limit is not None:
            limit = magnitudes(input_limit, m, "input_limit")
            inputs = {"lower": -limit, "upper": limit}
        if inputs is None and m:
            inputs = mpt.input_limits(model, m)
        keywords = layout.names(n, m) | keywords
        domain = _domain(layout, domain, n, keywords)
        if keywords.get("set_point") is None:
            keywords["set_point"] = layout.set_point(n)
        lacking = {
            "limits for every input: give --input-limit (input_limit=)": m and inputs is None,
            "bounded domain: give --lower and --upper (domain=)": domain is None,
            "set point xcl: give --set-point (set_point=)": keywords["set_point"] is None,
        }
        if any(lacking.values()):
            raise InputError(
                "; ".join(f"has no {what}" for what, lacks in lacking.items() if lacks)
            )
        defaults: dict[str, Any] = {"name": Path(path).stem, "source": Path(path).name}
        defaults |= {"set_input": "auto", "description": layout.description}
        return PWASystem(modes, domain, inputs, **defaults | keywords)
