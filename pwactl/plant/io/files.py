"""Plants from problem files, and the bundled ones by name."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pwactl import limits
from pwactl._atomic import PathLike
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.plant.io.keys import suggestion
from pwactl.plant.io.reading import read_document
from pwactl.plant.io.schema import EquilibriumPart, Labels, Problem, mode_label, validated
from pwactl.plant.linear.arguments import linear_arguments
from pwactl.plant.pwa import PWASystem
from pwactl.plant.sets import bounded_set
from pwactl.plant.values import naming, quoted

_EXAMPLES = Path(__file__).parents[1] / "examples"
_KINDS = ("modes", "dynamics", "transfer_function", "state_space")


def example_names() -> tuple[str, ...]:
    """The names of the bundled plants, each of which ``load_problem`` takes."""
    return tuple(sorted(path.stem for path in _EXAMPLES.glob("*.json")))


def example_path(name: str) -> Path:
    """The file of the bundled plant ``name``."""
    if name not in example_names():
        raise InputError(f"no bundled plant is named {name!r}: {suggestion(name, example_names())}")
    return _EXAMPLES / f"{name}.json"


def _refuse_lone_null(problem: Problem, n_states: int, n_inputs: int) -> None:
    """Where one number belongs, null may be MATLAB's NaN, and must not pass for the default."""
    places: list[tuple[Any, str, str, int]] = [
        (problem.equilibrium, "equilibrium", "x", n_states),
        (problem.equilibrium, "equilibrium", "u", n_inputs),
    ]
    for index, mode in enumerate(problem.modes or ()):
        label = mode_label(index, mode.name)
        places += [(model, label, "e", n_states) for model in (mode, *(mode.models or ()))]
    for part, label, key, size in places:
        if part and size == 1 and key in part.model_fields_set and getattr(part, key) is None:
            raise InputError(f"{label}: {key}: is null, which is how MATLAB writes NaN and Inf")


def plant_from_data(
    data: Any, any_set_point: bool = False, timing: Mapping[str, float] | None = None
) -> Plant:
    """The plant of a problem file's ``data``. Text is never taken for a path."""
    if isinstance(data, Mapping) and data.get("format") == "pwactl-certificate":
        raise InputError("is a certificate, not a problem: its plant is under the key 'system'")
    problem = validated(Problem, data)
    kinds = [key for key in _KINDS if getattr(problem, key) is not None]
    if len(kinds) != 1:
        raise InputError(
            "expected either modes or, for a nonlinear plant, dynamics, or else one of "
            "transfer_function and state_space"
        )
    equilibrium = problem.equilibrium or EquilibriumPart.model_construct()
    common = {key: getattr(problem, key) for key in (*Labels.model_fields, "domain", "inputs")}
    common["state_names"] = common.pop("states")
    common |= {"set_point": equilibrium.x, "set_input": equilibrium.u}
    if any_set_point and equilibrium.x is None and equilibrium.u is None:
        common["set_point"] = "auto"
    common |= {
        "parameters": problem.parameters,
        "loop": {**dict(problem.loop or {}), **(timing or {})},
    }
    if problem.loop and timing and "delay" in timing:
        common["loop"]["delay"] += problem.loop.included_dead_time
    common |= {key: getattr(problem, key) for key in ("outputs", "commands", "accuracy")}
    common["kept_states"] = problem.kept_states and [dict(one) for one in problem.kept_states]
    plant: Plant
    modes = [dict(mode) for mode in problem.modes or ()]
    if linear := problem.transfer_function or problem.state_space:
        common["output_names"] = problem.output_names
        inputs, domain = common.pop("inputs"), common.pop("domain")
        plant = PWASystem(inputs=inputs, **linear_arguments(linear, domain, common, kinds[0]))
    elif problem.output_names:
        raise InputError("output_names: name a model's outputs. Here, write outputs: {y: 2*x1}")
    elif problem.dynamics is not None or any(mode["dynamics"] for mode in modes):
        from pwactl.plant.nonlinear import NonlinearSystem

        plant = NonlinearSystem(problem.dynamics or modes, **common)
    else:
        plant = PWASystem(modes, **common)
    _refuse_lone_null(problem, plant.n_states, plant.n_inputs)
    return plant


def stored_plant(data: Any) -> Plant:
    """The plant in a certificate. That must state the whole domain, of which it makes its claim."""
    plant = plant_from_data(data)
    with naming("domain"):
        bounded_set(validated(Problem, data).domain, plant.outputs.axes)
    return plant


def load_problem(
    source: PathLike | Mapping[str, Any],
    *,
    any_set_point: bool = False,
    sample_time: float | None = None,
    delay: float | None = None,
) -> Plant:
    """Read a plant, piecewise affine or nonlinear.

    Args:
        source: The path of a JSON or YAML problem file, the name of a bundled plant, or a
            dictionary laid out as such a file. A file comes before a bundled plant of its name.
        any_set_point: If the file states no equilibrium and its origin is none, take the one that
            is deepest within the limits. That suits a safety filter, which need not reach it.
        sample_time: In place of that of the file's loop.
        delay: Likewise. A linear model's dead time is added to it.
    """
    times = {"sample_time": sample_time, "delay": delay}
    timing = {name: time for name, time in times.items() if time is not None}
    if isinstance(source, Mapping):
        return plant_from_data(source, any_set_point, timing)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected a path, a bundled name or a dictionary, got {quoted(source)}")
    word = os.fspath(source)
    is_file = os.path.exists(word) and not os.path.isdir(word)  # noqa: PTH110, PTH112
    if not is_file and word.isidentifier():
        with naming(f"{word} is not a file"):
            source = example_path(word)
    data = read_document(source, limits.MAX_PROBLEM_BYTES)
    with naming(word):
        return plant_from_data(data, any_set_point, timing)
