"""The problem file as pydantic models. Python arguments pass through the same ones."""

import dataclasses
import re
import unicodedata
from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, TypeVar

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)
from pydantic.json_schema import WithJsonSchema

from pwactl import limits
from pwactl.errors import InputError
from pwactl.plant.io.keys import SAMPLE_TIMES, match_keys
from pwactl.plant.text.entries import entries
from pwactl.plant.values import DASHES, naming, numbers, one_number, quoted, shown

_Part = TypeVar("_Part", bound="Part")


def is_empty(value: Any) -> bool:
    """MATLAB writes a field that was never set as an empty array."""
    return isinstance(value, list | tuple | dict) and not value


def _text(value: Any) -> str:
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"expected text, got {quoted(value)}")
    return unicodedata.normalize("NFC", value).strip() if isinstance(value, str) else quoted(value)


def _several(value: Any) -> Any:
    """A list, from which MATLAB drops the brackets if it has one entry."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if isinstance(value, set | frozenset):
        raise InputError("expected a list, as a set has no order")
    return [value] if isinstance(value, str | int | float | Mapping) else value


def _rejoined(texts: tuple[str, ...]) -> tuple[str, ...]:
    """Expressions, of which YAML cuts ``[x2, max(x1, 0)]`` in three unless they are quoted."""
    whole: list[str] = []
    for text in texts:
        is_open = whole and whole[-1].count("(") > whole[-1].count(")")
        whole.append(f"{whole.pop()}, {text}" if is_open else text)
    return tuple(whole) if all(text.count("(") == text.count(")") for text in whole) else texts


def _rings(value: Any) -> Any:
    """A list of outlines, from which MATLAB drops the brackets if it has one."""
    try:
        return [numbers(value)]
    except InputError:
        return list(value) if isinstance(value, np.ndarray) and value.ndim else value


def _modes(value: Any) -> Any:
    value = _several(value)
    if isinstance(value, list | tuple):
        limits.require_at_most(len(value), limits.MAX_MODES, "modes")
    return value


def _models(value: Any) -> Any:
    """A list of models, each as a dictionary. From Python, one may be a tuple or a ``Mode``."""
    value = _several(value)
    if not isinstance(value, list | tuple):
        return value
    limits.require_at_most(len(value), limits.MAX_MODELS, "models")
    return [_model(one) for one in value]


def _model(value: Any) -> Any:
    if isinstance(value, tuple) and len(value) <= 3:
        return dict(zip("ABe", value, strict=False))
    if isinstance(value, ModelPart) or dataclasses.is_dataclass(value):
        given = vars(value).items()
        return {key: part for key, part in given if part is not None and not is_empty(part)}
    return value


def _records(value: Any) -> Any:
    """A list of dictionaries. From Python, one may be a named tuple."""
    value = [value] if hasattr(value, "_asdict") else _several(value)
    if not isinstance(value, list | tuple):
        return value
    return [one._asdict() if hasattr(one, "_asdict") else one for one in value]


def _not_negative(value: float) -> float:
    if value < 0:
        raise InputError(f"must not be negative, got {value:g}")
    return value


def _numbers_or_auto(value: Any) -> Any:
    return "auto" if isinstance(value, str) and value.strip().lower() == "auto" else numbers(value)


def _numbers_or_named(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {_text(name): number for name, number in value.items()}
    return numbers(value)


def _state_or_auto(value: Any) -> Any:
    return _numbers_or_named(value) if isinstance(value, Mapping) else _numbers_or_auto(value)


def _sensors(value: Any) -> Any:
    """Errors by name. A sensor that is only named has none."""
    if isinstance(value, Mapping):
        return value
    names = _several(value)
    if not isinstance(names, list | tuple) or not all(isinstance(one, str) for one in names):
        raise InputError(f"expected errors by name, as in {{x1: 0.01}}, got {quoted(value)}")
    return dict.fromkeys(names, 0.0)


def _command_range(value: Any) -> tuple[float, float]:
    """The ends of a range that is a pair, one value, or an object with lower and upper."""
    if isinstance(value, Mapping):
        named = match_keys(value, ("lower", "upper"))
        if len(named) < 2:
            raise InputError("expected both lower and upper")
        value = [named["lower"], named["upper"]]
    if isinstance(value, str) and re.search(r"\+/?-|±|\.\.|\bto\b", value):
        raise InputError(f"expected [lower, upper] or one value, got {quoted(value)}")
    ends = numbers(value).ravel().tolist()
    if len(ends) not in (1, 2):
        raise InputError(f"expected [lower, upper] or one value, got {len(ends)} numbers")
    if ends[0] > ends[-1]:
        raise InputError(f"expected the lower end first, got {shown(ends)}")
    return ends[0], ends[-1]


def _variable(value: Any) -> str:
    """The variable of a transfer function. The shift operator q is taken for z."""
    word = re.sub(r"[\s(){}]", "", _text(value).translate(DASHES).lower()).replace("q", "z")
    return "z^-1" if word in ("z**-1", "1/z") else word


def _not_a_formula(value: Any) -> Any:
    if isinstance(value, str):
        raise InputError(
            "expected coefficients from the highest power down, as {num: [5], den: [2, 1, 0]} for "
            f"5 / (2 s^2 + s), got {quoted(value)}"
        )
    return value


def _outputs(value: Any) -> Any:
    if not isinstance(value, Mapping):
        raise InputError(
            f"expected combinations of the states by name, as in {{y: 2*x1}}, got {quoted(value)}. "
            "The names of a linear model's outputs go under 'output_names'"
        )
    return value


def _commands(value: Any) -> Any:
    if not isinstance(value, Mapping):
        raise InputError(f"expected ranges by name, as in {{x1: [-1, 1]}}, got {quoted(value)}")
    return value


def _accuracy(value: Any) -> Any:
    """One bound above 0, or such bounds by name."""
    if not isinstance(value, Mapping):
        return _positive(value)
    bounds = {}
    for name, bound in _numbers_or_named(value).items():
        with naming(name):
            bounds[name] = _positive(bound)
    return bounds


def _positive(value: Any) -> float:
    if (number := one_number(value)) <= 0:
        raise InputError(f"must be above 0, got {number:g}")
    return number


_NUMBERS = WithJsonSchema({"form": "Numbers"})
_WORD = {"type": ["string", "number"]}

Numbers = Annotated[np.ndarray, BeforeValidator(numbers), _NUMBERS]
Entries = Annotated[np.ndarray, BeforeValidator(entries), WithJsonSchema({"form": "Entries"})]
Parameter = Annotated[Any, WithJsonSchema({"form": "Parameter"})]  # read by the plant
Polynomials = Annotated[Any, WithJsonSchema({"form": "Polynomials"})]  # read with the model
Output = Annotated[Any, WithJsonSchema({"form": "Output"})]  # read once the states are named
NumbersOrAuto = Annotated[Any, BeforeValidator(_numbers_or_auto), _NUMBERS]
NumbersOrNamed = Annotated[
    Any, BeforeValidator(_numbers_or_named), WithJsonSchema({"form": "State"})
]
StateOrAuto = Annotated[Any, BeforeValidator(_state_or_auto), WithJsonSchema({"form": "State"})]
Lower = Annotated[np.ndarray, BeforeValidator(partial(numbers, null=-np.inf)), _NUMBERS]
Upper = Annotated[np.ndarray, BeforeValidator(partial(numbers, null=np.inf)), _NUMBERS]
Number = Annotated[float, BeforeValidator(one_number), WithJsonSchema(_WORD)]
CommandRange = Annotated[Any, BeforeValidator(_command_range), WithJsonSchema({"form": "Command"})]
Bounds = Annotated[Any, BeforeValidator(_accuracy), WithJsonSchema({"form": "State"})]
Rings = Annotated[list[Numbers], BeforeValidator(_rings)]
Text = Annotated[str, BeforeValidator(_text)]
Texts = Annotated[tuple[Text, ...], BeforeValidator(_several)]
Expressions = Annotated[Texts, AfterValidator(_rejoined)]
AnySet = Annotated[Any, WithJsonSchema({"form": "Set"})]  # read once the axes' names are known


class Part(BaseModel):
    """An object of the file. Its keys may be in any letter case, and none may be unknown."""

    model_config = ConfigDict(arbitrary_types_allowed=True, extra="forbid", defer_build=True)
    _also_spelt: ClassVar[Mapping[str, str]] = {}

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if isinstance(data, list) and len(data) == 1:
            data = data[0]
        if not isinstance(data, Mapping):
            raise InputError(f"expected an object with keys, got {quoted(data)}")
        known = [field.alias or name for name, field in cls.model_fields.items()]
        matched = match_keys(data, known, cls._also_spelt)
        return {key: value for key, value in matched.items() if not is_empty(value)}


class SetPart(Part):
    """A box (lower, upper), half-spaces (A, b), a polygon with holes, or a convex hull."""

    lower: Lower | None = Field(None, description="The least value on each axis.")
    upper: Upper | None = Field(None, description="The greatest value on each axis.")
    A: Numbers | None = Field(None, description="The rows of A x <= b.")
    b: Numbers | None = Field(None, description="The bounds of A x <= b.")
    polygon: Numbers | None = Field(None, description="The corners of an outline, in order.")
    holes: Rings | None = Field(None, description="The outlines of the polygon's holes.")
    vertices: Numbers | None = Field(None, description="Points whose convex hull is the set.")


class RangePart(Part):
    """The values of a parameter, which may vary in time in any way between them."""

    nominal: Number = Field(description="The value for which the set point is an equilibrium.")
    lower: Number
    upper: Number


class ModelPart(Part):
    """x' = A x + B u + e, as one of the models of a mode."""

    A: Entries
    B: Entries | None = None
    e: Entries | None = None


class ModePart(Part):
    """x' = A x + B u + e, or x' as expressions, within a region."""

    name: Text | None = None
    A: Entries | None = Field(None, description="One row and one column for each state.")
    B: Entries | None = Field(None, description="A row for each state, a column for each input.")
    e: Entries | None = Field(None, description="The affine term. Zero by default.")
    models: Annotated[list[ModelPart], BeforeValidator(_models)] | None = Field(
        None, description="In place of A, B and e: the dynamics are in the convex hull of these."
    )
    dynamics: Expressions | None = Field(
        None, description="In place of A, B and e: x' as expressions."
    )
    region: AnySet = Field(None, description="Where the mode holds. Everywhere by default.")
    inputs: AnySet = Field(None, description="Further limits on the inputs, within that region.")


class LinearPart(Part):
    """What a transfer function and a state-space model have in common."""

    sample_time: Annotated[Number, AfterValidator(_not_negative)] = Field(
        0.0, description="That of a model in discrete time. It is 0 in continuous time."
    )
    dead_time: Numbers = Field(
        numbers(0), description="How late the inputs act, as a time. It joins the loop's delay."
    )
    gain: Parameter = Field(None, description='A factor on the inputs, such as "1 +- 20%".')
    output_names: Texts | None = Field(None, description="y, or y1, y2, ..., by default.")

    _also_spelt: ClassVar[Mapping[str, str]] = dict.fromkeys(SAMPLE_TIMES, "sample_time") | {
        "numerator": "num",
        "denominator": "den",
    }


class TransferPart(LinearPart):
    """A linear plant as a ratio of polynomials, or a matrix of such ratios."""

    num: Polynomials = Field(description="The numerator, from the highest power down.")
    den: Polynomials = Field(description="The denominator. One may serve for all the entries.")
    variable: Annotated[Literal["s", "z", "z^-1"], BeforeValidator(_variable)] | None = Field(
        None, description="With z^-1, the coefficients are those of 1, 1/z, 1/z^2, ..."
    )


class StateSpacePart(LinearPart):
    """A linear plant x' = A x + B u, or x[k + 1] = A x[k] + B u[k], with the outputs y = C x."""

    A: Numbers
    B: Numbers
    C: Numbers | None = Field(None, description="By default, the outputs are the states.")
    D: Numbers | None = Field(None, description="It must be 0.")


class EquilibriumPart(Part):
    """The set point. It is an equilibrium of every mode whose region holds it."""

    x: StateOrAuto | None = Field(
        None,
        description='Its state: zero by default, or "auto". Name some to have the rest computed.',
    )
    u: NumbersOrAuto | None = Field(None, description='Its input: zero by default, or "auto".')


class LoopPart(Part):
    """The timing and the errors of the loop in which the controller runs. They are 0 by default."""

    sample_time: Number = Field(0.0, description="The longest time between two samples.")
    delay: Number = Field(0.0, description="The longest time from a sample to its input.")
    measurement_error: NumbersOrNamed = Field(
        numbers(0), description="A bound for all states, for each, or for some by name."
    )
    input_error: NumbersOrNamed = Field(
        numbers(0), description="Likewise for the inputs. It is added after their limits."
    )
    start_input: NumbersOrNamed | None = Field(
        None,
        description="The input until the first computed one arrives. By default the set input.",
    )
    sensors: Annotated[dict[Text, Number], BeforeValidator(_sensors)] | None = Field(
        None,
        description="In place of measurement_error: each measured state or output, with its error.",
    )
    included_dead_time: Number = Field(
        0.0, description="The part of delay that a linear model's dead time put there."
    )


class KeptPart(Part):
    """A state that the controller computes: in each sample, it adds sample_time times a rate."""

    name: Text = Field(description="The state's name. Its dynamics must have the same rate.")
    kind: Literal["integral", "command"] = Field(description="A command is sent to the actuator.")
    rate: dict[Text, Number] = Field(
        description="The coefficient of each named state or input, measured from the set point."
    )
    rounding: Annotated[Number, AfterValidator(_not_negative)] = Field(
        0.0, description="The largest error of the arithmetic in one step."
    )


class Labels(Part):
    """The words that describe a plant."""

    name: Text | None = None
    description: Text | None = None
    source: Text | None = None
    states: Texts | None = Field(None, description="The states' names. x1, x2, ... by default.")
    input_names: Texts | None = Field(None, description="u1, u2, ... by default.")
    state_units: Texts | None = Field(None, description="Labels only: nothing is converted.")
    input_units: Texts | None = None
    time_unit: Text | None = None


class Problem(Labels):
    """A plant, with its limits and its set point."""

    schema_address: Text | None = Field(None, alias="$schema")
    domain: AnySet = Field(
        description="The admissible states. With outputs, limits on those suffice."
    )
    inputs: AnySet = Field(
        None, description="The admissible inputs, if any. Inequalities may name states."
    )
    modes: Annotated[list[ModePart], BeforeValidator(_modes)] | None = None
    dynamics: Expressions | None = Field(None, description="In place of modes: x' as expressions.")
    transfer_function: Annotated[TransferPart, BeforeValidator(_not_a_formula)] | None = Field(
        None, description="In place of modes."
    )
    state_space: StateSpacePart | None = Field(None, description="In place of modes.")
    output_names: Texts | None = Field(None, description="Those of either of these two models.")
    parameters: dict[str, Parameter] | None = Field(None, description="Named numbers and ranges.")
    outputs: Annotated[dict[Text, Output], BeforeValidator(_outputs)] | None = Field(
        None, description="Named linear combinations of the states. They serve as states' names do."
    )
    equilibrium: EquilibriumPart | None = None
    commands: Annotated[dict[Text, CommandRange], BeforeValidator(_commands)] | None = Field(
        None, description="The range of each state or output that is commanded at run time."
    )
    accuracy: Bounds | None = Field(
        None, description="How far some states or outputs may end from the set point or command."
    )
    loop: LoopPart | None = None
    kept_states: Annotated[list[KeptPart], BeforeValidator(_records)] | None = None


def mode_label(index: int, name: Any) -> str:
    """How messages name a mode."""
    named = name and isinstance(name, str)
    return f"modes[{index}] ({quoted(name)})" if named else f"modes[{index}]"


def _entry(data: Any, key: str) -> Any:
    data = data[0] if isinstance(data, list) and len(data) == 1 else data
    items = data.items() if isinstance(data, Mapping) else ()
    return next((value for k, value in items if isinstance(k, str) and k.lower() == key), None)


def _place(location: tuple[int | str, ...], data: Any) -> list[str]:
    words: list[str] = []
    for step in location:
        if isinstance(step, str) or not words:
            words.append(str(step) if str(step).isidentifier() else quoted(step))
        elif words == ["modes"] and isinstance(modes := _several(_entry(data, "modes")), list):
            words = [mode_label(step, _entry(modes[step], "name"))]
        else:
            words[-1] += f"[{step}]"
    return words


def validated(model: type[_Part], data: Any) -> _Part:
    """``data`` as ``model``, or an ``InputError`` that names the first wrong field."""
    try:
        return model.model_validate(data)
    except ValidationError as failure:
        error = failure.errors(include_url=False)[0]
    cause = str(error.get("ctx", {}).get("error") or error["msg"].replace("Input should", "should"))
    if error["type"] == "missing":
        cause = "is missing or empty"
    elif error["type"] in ("list_type", "tuple_type"):
        cause = f"expected a list, got {quoted(error['input'])}"
    raise InputError(": ".join([*_place(error["loc"], data), cause]))
