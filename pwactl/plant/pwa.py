"""Piecewise affine plants."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from pwactl._atomic import PathLike
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.plant.builders import slab_modes, state_space_arguments
from pwactl.plant.io.schema import mode_label
from pwactl.plant.linear.arguments import linear_arguments
from pwactl.plant.model.affine import AffineModel
from pwactl.plant.model.mode import Mode, ModeLike, modes_of_one_size
from pwactl.plant.outputs import OutputLike, outputs_among
from pwactl.plant.parameters import ParameterLike
from pwactl.plant.sets import SetLike
from pwactl.plant.values import naming


def _affine_modes(given: Iterable[ModeLike] | Mode) -> list[Mode]:
    modes = modes_of_one_size(given)
    for index, mode in enumerate(modes):
        if mode.dynamics:
            raise InputError(
                f"{mode_label(index, mode.name)}: dynamics: a PWASystem takes A, B and e. Give "
                "these modes to NonlinearSystem"
            )
    return modes


class PWASystem(Plant):
    """A piecewise affine plant: ``x' = A x + B u + e``, with one (A, B, e) for each mode.

    Args:
        modes: Each a ``Mode``, or a tuple or dictionary of its arguments. Their regions cover the
            domain and share only borders. One that is not convex becomes several modes.
        domain: The admissible states, in any form that ``Plant`` lists.
        inputs: The admissible inputs. None if the modes have no B.
        parameters: Named numbers and ranges, which the modes' entries may use.
        **keywords: The set point, loop, names and units, as ``Plant`` lists them.

    Attributes:
        A, B, e: The nominal matrices of all the modes, stacked.
    """

    model: AffineModel

    def __init__(
        self,
        modes: Iterable[ModeLike] | Mode,
        domain: SetLike,
        inputs: SetLike = None,
        *,
        parameters: Mapping[str, ParameterLike] | None = None,
        **keywords: Any,
    ) -> None:
        self._given = _affine_modes(modes)
        n, m = self._given[0].each_model[0].B.shape
        super().__init__(domain, inputs, n_states=n, n_inputs=m, parameters=parameters, **keywords)
        self.A, self.B, self.e = self.model.A, self.model.B, self.model.e

    def _built_model(self) -> AffineModel:
        return AffineModel(self, self._given)

    @classmethod
    def from_slabs(
        cls,
        direction: OutputLike,
        breakpoints: ArrayLike,
        modes: Iterable[ModeLike],
        domain: SetLike,
        inputs: SetLike = None,
        **keywords: Any,
    ) -> PWASystem:
        """A plant whose mode depends on one linear function of the state.

        Args:
            direction: That function: the name of a state or an output, text such as
                ``"x1 - x2"``, or a coefficient for each state.
            breakpoints: Its values where the mode changes, in rising order.
            modes: One more than the breakpoints, from the lowest slab up, without regions.
            domain: The admissible states.
            inputs: The admissible inputs.
            **keywords: The set point, names and units, as ``Plant`` lists them.
        """
        given = _affine_modes(modes)
        outputs = outputs_among(keywords, given[0].n_states)
        with naming("direction"):
            row = outputs.row(direction)
        return cls(slab_modes(row, breakpoints, given), domain, inputs, **keywords)

    @classmethod
    def from_state_space(
        cls, model: Any, domain: SetLike, inputs: SetLike = None, **keywords: Any
    ) -> PWASystem:
        """A linear plant with limits, whose states are all measured.

        Args:
            model: A python-control or scipy ``StateSpace``. Its A, B and names are taken. Its
                outputs play no part in state feedback. One in discrete time is converted.
            domain: The admissible states.
            inputs: The admissible inputs.
            **keywords: The set point, names and units, as ``Plant`` lists them.
        """
        return cls(domain=domain, inputs=inputs, **state_space_arguments(model, keywords))

    @classmethod
    def from_linear_model(
        cls,
        model: Any,
        domain: SetLike,
        inputs: SetLike,
        *,
        dead_time: float | None = None,
        gain: ParameterLike | None = None,
        output_names: Sequence[str] | None = None,
        **keywords: Any,
    ) -> PWASystem:
        """A linear plant with limits, whose outputs are its sensors.

        A model in discrete time becomes the plant that has just those samples under a held input.
        Its sample time and its dead time go into the loop. The plant's ``description`` says what
        was done.

        Args:
            model: A transfer function or a state-space model, of python-control or scipy, in
                continuous or discrete time. Or a dictionary such as ``{"num": 2, "den": [1, 3]}``.
            domain: Limits on the outputs, such as ``"abs(y) <= 1"``. States that these leave
                unbounded get limits that no run within the others reaches.
            inputs: The admissible inputs.
            dead_time: How late the inputs act, beyond any delay that the model holds.
            gain: A factor on the inputs, such as ``"1 +- 20%"``. It becomes a parameter.
            output_names: By default the model's own, or else y, or y1, y2, ...
            **keywords: The loop, commands, names and units, as ``Plant`` lists them. The loop's
                ``measurement_error`` is that of the outputs.
        """
        keywords |= {"dead_time": dead_time, "gain": gain, "output_names": output_names}
        return cls(inputs=inputs, **linear_arguments(model, domain, keywords))

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> PWASystem:
        """The plant in ``data``, which is laid out as a problem file."""
        return cls.load(data)

    @classmethod
    def load(cls, source: PathLike | Mapping[str, Any]) -> PWASystem:
        """As ``load_problem(source)``, for a plant that must be piecewise affine."""
        from pwactl.plant.io.files import load_problem

        plant = load_problem(source)
        if not isinstance(plant, PWASystem):
            raise InputError("the plant is nonlinear: read it with load_problem")
        return plant
