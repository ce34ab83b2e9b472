"""Nonlinear plants."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from pwactl import limits
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.plant.input_limits import as_texts
from pwactl.plant.io.schema import Labels, Problem, validated
from pwactl.plant.model.mode import Mode, ModeLike, modes_of_one_size
from pwactl.plant.model.nonlinear import NonlinearModel
from pwactl.plant.names import Axes, default_names
from pwactl.plant.parameters import ParameterLike
from pwactl.plant.sets import SetLike, bounded_set


class NonlinearSystem(Plant):
    """A plant ``x' = g(x, u)``, given as expressions. It need not be affine in u.

    Args:
        dynamics: One expression for each state, such as ``"sin(x1) - 0.1*x2 + u1"``, in the names
            of the states, inputs and parameters. It is parsed, and never run as code. Or else
            modes, each a ``Mode`` with its own ``dynamics`` or with A, B and e, whose regions cover
            the domain and share only borders.
        domain: The admissible states, in any form that ``Plant`` lists.
        inputs: The admissible inputs. None if there is no input.
        parameters: Named numbers and ranges.
        **keywords: The set point, loop, names and units, as ``Plant`` lists them.

    Attributes:
        dynamics: The expressions or the modes that were given.
        modes: Those, split at each abs, sign, min, max and sat of an affine function of the state.
    """

    def __init__(
        self,
        dynamics: Sequence[str] | str | Sequence[ModeLike] | Mode,
        domain: SetLike,
        inputs: SetLike = None,
        *,
        parameters: Mapping[str, ParameterLike] | None = None,
        **keywords: Any,
    ) -> None:
        self._given, self._is_given_as_modes = _given_modes(dynamics)
        texts = [text for mode in self._given for text in mode.dynamics]
        n, m = self._given[0].n_states, _input_count(inputs, keywords.get("input_names"), texts)
        super().__init__(domain, inputs, n_states=n, n_inputs=m, parameters=parameters, **keywords)
        self.dynamics = self.model.argument(self.model.stated)["dynamics"]

    def _built_model(self) -> NonlinearModel:
        return NonlinearModel(self, self._given, self._is_given_as_modes)


def _given_modes(dynamics: Any) -> tuple[list[Mode], bool]:
    """A user's ``dynamics`` as modes, and whether they were given so."""
    parts = dynamics if isinstance(dynamics, list | tuple) else [dynamics]
    if any(isinstance(part, Mode | Mapping | tuple) for part in parts):
        return modes_of_one_size(dynamics), True
    texts = validated(Problem, {"domain": 0, "dynamics": dynamics}).dynamics
    if not texts:
        raise InputError("dynamics: is missing or empty")
    return [Mode(dynamics=texts)], False


def _input_count(inputs: SetLike, names: Any, dynamics: Sequence[str]) -> int:
    """Count the inputs by their names, or by their limits' axes, or by the highest u1, u2, ..."""
    if given := validated(Labels, {"input_names": names}).input_names:
        return len(given)
    if inputs is None:
        return 0
    for count in range(1, limits.MAX_INPUTS + 1):
        with suppress(InputError):
            return bounded_set(inputs, Axes(default_names("u", count), "input")).dimension
    texts = [*dynamics, *(as_texts(inputs) or ())]
    return max([1, *map(int, re.findall(r"\bu(\d{1,2})\b", " ".join(texts)))])
