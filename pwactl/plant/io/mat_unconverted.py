"""Fields of a MAT model that are not converted. A certificate that ignored one would mislead."""

from typing import Any

import numpy as np

from pwactl.errors import InputError
from pwactl.plant.io.keys import folded
from pwactl.plant.io.mat_model import Model, is_cell_array

_LIMITS = {  # MPT writes Inf for one that does not apply.
    "uset": "a finite set of inputs",
    **dict.fromkeys(("dumin", "dumax"), "a limit on the input's change in one sample"),
    **dict.fromkeys(("dymin", "dymax"), "a limit on the output's change in one sample"),
}
_OTHERS = {  # These change nothing if they are 0.
    "noise": "a disturbance",
    **dict.fromkeys(("aunc", "bunc"), "uncertain dynamics"),
    "xbool": "states that take whole values only",
    "ubool": "inputs that take whole values only",
    "onlymld": "a mixed logical model, for which A and B are stand-ins",
    "nonlinhandle": "nonlinear dynamics, for which A and B are stand-ins",
    "offsets": "offsets of the states and inputs",
    **dict.fromkeys(("inputdelay", "outputdelay", "iodelay", "iodelaymatrix"), "a delay"),
    **dict.fromkeys(("internaldelay", "delay", "deadtime"), "a delay"),
}
_KEYS = {"a delay": "loop", "a disturbance": "parameters", "uncertain dynamics": "parameters"}
NAMES = frozenset({*_LIMITS, *_OTHERS, "data"})
"""Each as ``folded`` gives it. MPT keeps ``onlymld`` in a struct of its own, ``data``."""


def require_convertible(model: Model) -> None:
    """Refuse a model that sets any such field."""
    inner = model.fields.get("data")
    nested = {"onlymld": inner["onlymld"]} if isinstance(inner, dict) and "onlymld" in inner else {}
    for field, value in (*model.fields.items(), *nested.items()):
        name = folded(field)
        meaning = _LIMITS.get(name) or _OTHERS.get(name)
        if meaning and not _is_idle(value, np.inf if name in _LIMITS else 0):
            key = _KEYS.get(meaning)
            raise InputError(
                f"{field}: stands for {meaning}, which is not converted. Remove it to take the "
                "plant without it"
                + (f", and state it under {key!r} in the problem file" if key else "")
            )


def _is_idle(value: Any, idle: float) -> bool:
    """Whether ``value`` is empty, or every number in it is ``idle`` but for its sign."""
    if is_cell_array(value):
        return all(_is_idle(cell, idle) for cell in value.flat)
    return isinstance(value, np.ndarray) and bool((np.abs(value) == idle).all())
