"""Matching the keys of a file to the known ones."""

import re
from collections.abc import Collection, Mapping
from difflib import get_close_matches
from typing import Any

from pwactl.errors import InputError
from pwactl.plant.values import quoted

SAMPLE_TIMES = frozenset({"ts", "dt", "sampletime", "samplingtime", "samplingperiod", "timestep"})
_DELAYS = frozenset({"delay", "deadtime", "inputdelay", "outputdelay", "iodelay"})
_MEANT = {
    "setpoint": "equilibrium",
    "reference": "commands",
    "references": "commands",
    "xcl": "equilibrium",
    "statenames": "states",
    "units": "state_units",
    "min": "lower",
    "lb": "lower",
    "max": "upper",
    "ub": "upper",
    "f": "e",
    "c": "e",
    "offset": "e",
    "guard": "region",
    "limits": "inputs",
    "tf": "transfer_function",
    "num": "transfer_function",
    "den": "transfer_function",
    "ss": "state_space",
    "outputs": "output_names",
    "deadtime": "delay",
    "noise": "measurement_error",
    **dict.fromkeys(SAMPLE_TIMES, "sample_time"),
    **dict.fromkeys(("delay", "measurementerror", "inputerror", "sensors"), "loop"),
}


def folded(key: str) -> str:
    """A word without its letter case and separators. One letter is a symbol, and keeps its case."""
    key = key.strip()
    return key if len(key) == 1 else re.sub(r"[\s_-]", "", key).casefold()


def discrete_time(evidence: str, *, is_linear: bool) -> InputError:
    """The refusal of a discrete-time model, which ``is_linear`` if it is known to have one mode.

    Only then can it be converted. A switched model that is converted mode by mode switches between
    the samples too, and may be stable where the original is not.
    """
    if is_linear:
        return InputError(
            f"{evidence} suggests a discrete-time model, and modes are in continuous time. Give it "
            "as 'state_space', with A, B and its sample_time, to have it converted as by d2c"
        )
    return InputError(
        f"{evidence} suggests a discrete-time model, and pwactl converts only a linear one with a "
        "single mode. Give the differential equations that it was sampled from"
    )


def _linear_model_in(data: Mapping[Any, Any]) -> str | None:
    """The key under which a problem's ``data`` has a transfer function or a state-space model."""
    models = ("transferfunction", "statespace")
    return next((key for key in data if isinstance(key, str) and folded(key) in models), None)


def _sample_time(key: str, data: Mapping[Any, Any]) -> InputError:
    """The refusal of a sample time, which may be the model's or only the controller's."""
    value = data[key]
    if value is None or (isinstance(value, int | float | list) and not value):
        return InputError(f"{key!r} is for discrete-time models: as it is 0 or empty, leave it out")
    if model := _linear_model_in(data):
        return InputError(
            f"the sample time {key!r} goes under {model!r} if the model is in discrete time, and "
            "under 'loop', as 'sample_time', if it is only the controller's"
        )
    modes = data.get("modes")
    is_linear = isinstance(modes, Mapping) or (isinstance(modes, list) and len(modes) == 1)
    refusal = discrete_time(f"the sample time {key!r}", is_linear=is_linear)
    return InputError(f"{refusal}. A controller's sample time goes under 'loop', as 'sample_time'")


def suggestion(word: str, known: Collection[str]) -> str:
    """The known word that a misspelt one is close to, or else all of them."""
    if word == "a" and {"A", "e"} <= set(known):
        return "did you mean 'A', or 'e' for the affine term?"
    lowered = {key.lower(): key for key in known}
    close = [lowered[key] for key in get_close_matches(word[:100].lower(), lowered, 1, 0.65)]
    is_delay = folded(word) in _DELAYS
    for guess in ("dead_time" if is_delay else None, _MEANT.get(folded(word).lower()), *close):
        if guess is not None and guess in known:
            return f"did you mean {guess!r}?"
    return f"expected one of {', '.join(known)}"


def name_hint(name: str, known: Collection[str]) -> str:
    """What to write in place of ``name``, which is not among the ``known`` variables."""
    if re.fullmatch(r"[xu]_?0", name) and f"{name[0]}1" in known:
        return (
            f"names count from 1, as {name[0]}1, {name[0]}2, ..., unless you give your own under "
            f"{'states' if name[0] == 'x' else 'input_names'!r}"
        )
    return suggestion(name, known)


def match_keys(
    data: Mapping[Any, Any], known: Collection[str], others: Mapping[str, str] | None = None
) -> dict[str, Any]:
    """``data`` under the ``known`` spelling of each key. Refuses an unknown or repeated one.

    ``others`` are further words for those keys, each as ``folded`` gives it.
    """
    spellings = {word: key for word, key in (others or {}).items() if key in known}
    spellings |= {folded(key): key for key in known}
    for key in data:
        if isinstance(key, str) and folded(key) in SAMPLE_TIMES and "sample_time" not in known:
            raise _sample_time(key, data)
    matched: dict[str, Any] = {}
    for key, value in data.items():
        name = spellings.get(folded(key)) if isinstance(key, str) else None
        if name is None:
            word = key if isinstance(key, str) else ""
            if folded(word) in _DELAYS and (model := _linear_model_in(data)):
                raise InputError(f"{quoted(word)} goes under {model!r}, as 'dead_time'")
            raise InputError(f"unknown key {quoted(key)}: {suggestion(word, known)}")
        if name in matched:
            raise InputError(f"the key {name!r} is repeated, as {quoted(key)}")
        matched[name] = value
    return matched


def required_entries(
    data: Any, names: Collection[str], known: Collection[str] | None = None
) -> dict[str, Any]:
    """The entries of an object in a file, which must have all these ``names``.

    If it may have others too, ``known`` lists all its keys.
    """
    if not isinstance(data, Mapping):
        raise InputError(f"expected an object with {', '.join(names)}, got {quoted(data)}")
    given = match_keys(data, known or names)
    for name in names:
        if given.get(name) is None:
            raise InputError(f"{name}: is missing")
        if isinstance(given[name], bool):
            raise InputError(f"{name}: expected numbers, got {given[name]}")
    return given
