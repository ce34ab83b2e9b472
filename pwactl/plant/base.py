"""The plant: a model, limits, outputs, a loop and a set point, read and checked together."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from pwactl._arrays import Floats, Indices, frozen, positive_number
from pwactl._atomic import PathLike, write_text
from pwactl._display import Displayable
from pwactl.errors import InputError
from pwactl.geometry.polytope import Polytope
from pwactl.limits import MAX_INPUTS, MAX_STATES, require_at_most
from pwactl.plant import extension
from pwactl.plant.dynamics import Doubles, Dynamics
from pwactl.plant.equilibrium import StateLike, chosen_point, moves_at_rest, require_equilibrium
from pwactl.plant.input_limits import InputLimits, joint_set, shared_limits
from pwactl.plant.io.keys import suggestion
from pwactl.plant.io.schema import Labels, validated
from pwactl.plant.io.writing import TEXTS, problem_data, problem_text
from pwactl.plant.kept.states import KeptLike, KeptState, KeptStates, require_kept_dynamics
from pwactl.plant.kept.sums import Sums
from pwactl.plant.limits import Limits
from pwactl.plant.loop import LoopLike, as_loop, fitted, loop_entry, with_dead_time
from pwactl.plant.model.base import Model
from pwactl.plant.model.mode import Mode
from pwactl.plant.model.tiling import TOLERANCE
from pwactl.plant.names import Named, default_names
from pwactl.plant.notes import Note
from pwactl.plant.open_domain import closed_domain, draft_domain
from pwactl.plant.outputs import OutputLike, Outputs, OutputsLike
from pwactl.plant.parameters import Nominal, ParameterLike, checked_parameters
from pwactl.plant.sets import SetLike, as_set, bounded_set, common_part
from pwactl.plant.signals import Accuracy, AccuracyLike, Commands, CommandsLike, Sensors
from pwactl.plant.values import magnitudes, naming, shown

if TYPE_CHECKING:
    from pwactl.geometry.triangulation import Triangulation


class Plant(Named, Displayable, ABC):
    """A plant in continuous time with its limits: the base of both kinds. It is immutable.

    Args:
        domain: The admissible states: a ``Polytope``, a ``Polygon``, a shapely polygon,
            inequalities such as ``"abs(x1) <= 2"``, or a dictionary as in a problem file.
            With ``outputs``, ``sensors`` or ``commands``, a state with no limit is given one.
        inputs: The admissible inputs, in the same forms. None if there is no input.
            Inequalities may name states, as in ``"abs(u1) <= 7, abs(u1 - x2) <= 1"``.
        n_states: How many states the dynamics have.
        n_inputs: How many inputs the dynamics have.
        set_point: The state to reach. Zero by default. A dictionary such as ``{"gap": 0.006}``
            fixes the states and outputs that it names, in the equilibrium nearest to 0.
            ``"auto"`` is 0 if that is an equilibrium, and else the one deepest within the limits.
        set_input: The input that holds it, which ``"auto"`` computes. By default it is zero, or
            computed if ``set_point`` is a dictionary.
        parameters: Named numbers for the dynamics to use. One that is known only within a range
            is ``"4.7e-5 +- 10%"``, ``"3 +- 0.5"`` or a dictionary of ``nominal``, ``lower`` and
            ``upper``. It may vary in time in any way, so a disturbance is one.
        loop: The sampling, delay and errors that a certificate must cover: a ``Loop``, or a
            dictionary of its arguments. By default there are none.
        outputs: Named linear combinations of the states, such as ``{"gap": "x1 - x2"}``. Their
            names serve as those of states do: in limits, regions, dynamics and set points.
        commands: The states and outputs that are commanded at run time, each with its range, as in
            ``{"angle": (-3, 3)}``. With no set point given, one is found within these ranges.
        accuracy: For some states and outputs, how far they may end from the set point or the
            command. One number serves for all that are commanded.
        kept_states: The states that the controller computes itself, each a dictionary of ``name``,
            ``kind`` and ``rate``. ``with_integral_action`` and ``with_rate_limit`` add to them.
        name: A short name.
        description: What the plant is.
        source: Where it comes from.
        state_names: x1, x2, ... by default.
        input_names: u1, u2, ... by default.
        state_units: Labels for plots and tables. Nothing is converted.
        input_units: Likewise.
        time_unit: Likewise.

    Attributes:
        inputs: A ``Polytope`` of those limits that name no state and hold in every mode. Given to
            a plant as its ``inputs``, it brings those that name states too.
        parameters: The nominal value of each parameter, by name. Given to a plant, it brings its
            range too, and ``float(value)`` does not.
        ranges: The named tuple ``(nominal, lower, upper)`` of each one that has a range.
        loop: The ``Loop``, with an error bound for each state and for each input.
        sensors: The loop's as ``Sensors``, or None if every state is measured.
        model: The modes with their dynamics, as the proof and the search use them.
        limits: The ``Limits``: all those on the states and on the inputs.
        outputs: The ``Outputs``.
        commands: The ``Commands``. It is false if there are none.
        accuracy: The ``Accuracy`` that is asked for. Likewise.
        kept: The ``KeptStates``, as arrays.
        modes: Each ``Mode``, with a convex region.
        regions: Where each one holds.
    """

    model: Model
    limits: Limits
    outputs: Outputs
    sensors: Sensors | None
    commands: Commands
    accuracy: Accuracy
    kept: KeptStates
    modes: tuple[Mode, ...]
    regions: tuple[Polytope, ...]

    @np.errstate(under="ignore")
    def __init__(
        self,
        domain: SetLike,
        inputs: SetLike = None,
        *,
        n_states: int,
        n_inputs: int,
        set_point: StateLike | None = None,
        set_input: ArrayLike | None = None,
        parameters: Mapping[str, ParameterLike] | None = None,
        loop: LoopLike = None,
        outputs: OutputsLike = None,
        commands: CommandsLike = None,
        accuracy: AccuracyLike = None,
        kept_states: KeptLike = None,
        name: str | None = None,
        description: str | None = None,
        source: str | None = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        state_units: Sequence[str] | None = None,
        input_units: Sequence[str] | None = None,
        time_unit: str | None = None,
    ) -> None:
        require_at_most(n_states, MAX_STATES, "states")
        require_at_most(n_inputs, MAX_INPUTS, "inputs")
        self.n_states, self.n_inputs = n_states, n_inputs
        words: dict[str, Any] = {"name": name, "description": description, "source": source}
        words |= {"states": state_names, "input_names": input_names, "time_unit": time_unit}
        words |= {"state_units": state_units, "input_units": input_units}
        self._take_labels(validated(Labels, words), n_states, n_inputs)
        self.outputs = Outputs(outputs, self.state_names, self.input_names)
        self.commands = Commands.of(commands, self.outputs, n_inputs)
        self.accuracy = Accuracy.of(accuracy, self.outputs, self.commands)
        given = checked_parameters(parameters).items()
        self.parameters = MappingProxyType({key: Nominal.of(one) for key, one in given})
        self.ranges = MappingProxyType({key: one for key, one in given if one.lower < one.upper})
        self.kept = KeptStates.of(kept_states, self.state_names, self.input_names, self.outputs)
        with naming("loop"):
            self.loop = fitted(stated_loop := as_loop(loop), self)
        self.sensors = Sensors.of(self.loop.sensors, self.outputs) if self.loop.sensors else None
        # In a plant that names no outputs of any kind, a missing limit is more likely a slip.
        if n_inputs and (self.outputs or self.commands or stated_loop.sensors):
            domain = self._closed(domain, inputs)
        self._take_limits(domain, inputs)
        # The set point is sought with the model, which is then settled there.
        if self.commands and set_point is None and set_input is None:
            set_point = "auto"
        self.set_point, self.set_input = chosen_point(
            self, set_point, set_input, near=np.zeros(n_states)
        )
        stated, plain = self.loop.start_input, self.inputs
        if stated is not None and plain is not None and (plain.A @ stated > plain.b).any():
            raise InputError(f"loop: start_input: {shown(stated)} is outside the input limits")
        self.model.settle(self.set_point, self.set_input)
        require_equilibrium(self)
        require_kept_dynamics(self)

    def _take_limits(self, domain: SetLike, inputs: SetLike) -> None:
        """Read the limits, and build the model within them."""
        with naming("domain"):
            self.domain = bounded_set(domain, self.outputs.axes)
        with naming("inputs"):
            self.inputs, shared = shared_limits(inputs, self)
        self.extent: Floats = frozen(self.domain.bounds[1] - self.domain.bounds[0])
        self.sums = Sums(self)
        self.model = self._built_model()
        self.modes, self.regions = self.model.modes, self.model.partition.regions
        shared = self.sums.stepped_limits().intersection(shared)
        own = [joint_set(one.inputs, self) for one in self.modes]
        rows = InputLimits.of(shared, own, self.n_states)
        self.limits = Limits(self.domain, self.inputs, rows, self.model.partition)

    def _closed(self, domain: SetLike, inputs: SetLike) -> SetLike:
        """``domain``, with limits for the states that have none. The description states them."""
        with naming("domain"):
            given = as_set(domain, self.outputs.axes, is_limit=True)
        if not isinstance(given, Polytope) or given.is_bounded or np.greater(*given.bounds).any():
            return given
        if not len(given.b):  # The user's own limits may have been lost, as in an empty entry.
            raise InputError("domain: holds no limit: give one for some output or state")
        draft = object.__new__(type(self))
        vars(draft).update(vars(self))
        draft._take_limits(draft_domain(given), inputs)
        with naming("domain"), np.errstate(all="ignore"):
            closed, added = closed_domain(draft, given, inputs)
        vars(self)["description"] = Note.LIMITS.added_to(self.description, added)
        return closed

    @abstractmethod
    def _built_model(self) -> Model:
        """The subclass's model, now that the names, the domain and the parameters are known."""

    @property
    def start_input(self) -> Floats:
        """The input until the first computed one arrives: the loop's, or else the set input."""
        return self.set_input if self.loop.start_input is None else self.loop.start_input

    @property
    def kept_states(self) -> tuple[KeptState, ...]:
        """The named tuple ``(name, kind, rate)`` of each state that the controller computes."""
        return self.kept.described(self.state_names + self.input_names)

    @property
    def uncertainties(self) -> tuple[str, ...]:
        """The parameters that have a range, and then ``"models"`` if some mode has several."""
        return (*self.ranges, "models") if self.model.has_models else tuple(self.ranges)

    @property
    def is_exact(self) -> bool:
        """Whether the plant is one known model in an ideal loop."""
        return self.loop.is_ideal and not self.uncertainties

    @cached_property
    def is_disturbed(self) -> bool:
        """Whether anything may move the state from the set point, so that only a set is reached.

        A start input other than the set input counts, as the band must allow for it at all times.
        """
        kick = (self.start_input - self.set_input) * self.loop.has_wait
        errors = np.r_[self.loop.measurement_error, self.loop.input_error, kick]
        return bool(self.sensors or (self.n_inputs and errors.any())) or moves_at_rest(self)

    def nominal(self) -> Self:
        """The exact plant: the nominal model, in an ideal loop."""
        return self if self.is_exact else self.replace(loop=None, **_widening(self, 0, None))

    def widened(self, factor: float, names: Collection[str] | None = None) -> Self:
        """The plant with its ranges ``factor`` >= 0 times as wide, about their nominal values.

        ``names`` picks some of the ``uncertainties``. A mode's models are spread about their mean.
        The loop stays. A range that reaches a divisor's 0 is refused.
        """
        return self.replace(**_widening(self, factor, names))

    def velocity(self, x: ArrayLike, u: ArrayLike, modes: ArrayLike | None = None) -> Floats:
        """The nominal x' at ``x`` (..., n) and ``u`` (..., m), under ``modes`` or their own."""
        return self.model.dynamics.velocity(*self._checked(x, u, modes))

    def jacobians(
        self, x: ArrayLike, u: ArrayLike, modes: ArrayLike | None = None
    ) -> tuple[Floats, Floats]:
        """The derivatives of ``velocity(x, u, modes)``: (..., n, n) by x and (..., n, m) by u."""
        return self.model.dynamics.jacobians(*self._checked(x, u, modes))

    def remainder(self, x: Floats, u: Floats) -> Floats | None:
        """R, (S, n + 1, n): interpolated over a simplex, it bounds the error of interpolating x'.

        ``x`` (S, n + 1, n) and ``u`` (S, n + 1, m) are the values at the corners. R is rigorous,
        0 at an undisturbed set point, and infinite on a simplex where the plant may not be smooth.
        It is None for a piecewise affine plant, whose interpolation is exact, unless its entries
        are curved in a parameter that has a range.
        """
        x, u = np.asarray(x, float), np.asarray(u, float)
        cells = np.arange(x.shape[0] * x.shape[1]).reshape(x.shape[:2])
        states, inputs = x.reshape(cells.size, self.n_states), u.reshape(cells.size, self.n_inputs)
        sets = self.model.dynamics.over(states, inputs, cells, self.mode_at(x.mean(axis=1)))
        if (radius := sets.radius(Doubles, slice(None))) is None:
            return None
        spans_modes = self.model.partition.oversteps(x).max(axis=2).min(axis=0) > TOLERANCE
        return np.where(spans_modes[:, None, None], np.inf, radius[:, 0])

    def _checked(
        self, x: ArrayLike, u: ArrayLike, modes: ArrayLike | None
    ) -> tuple[Floats, Floats, Indices]:
        """A user's arguments as the arrays that ``Dynamics`` takes."""
        x = np.atleast_1d(np.asarray(x, float))
        u = np.atleast_1d(np.asarray(u, float)) if self.n_inputs else x[..., :0]
        for name, part, size in ("x", x, self.n_states), ("u", u, self.n_inputs):
            if part.shape[-1] != size:
                raise InputError(f"{name}: expected rows of {size}, got shape {part.shape}")
        if modes is None:
            modes = self.mode_at(x) if len(self.regions) > 1 else 0
        return x, u, np.asarray(modes, np.intp)

    @property
    def surfaces(self) -> tuple[tuple[Floats, float], ...]:
        """The distinct switching surfaces that cut the domain, as ``normal . x = offset``."""
        return self.model.partition.surfaces

    @property
    def is_continuous(self) -> bool:
        """Whether adjacent modes agree on their borders, for every input and parameter.

        For a nonlinear plant this is tested at a sample of points.
        """
        return self.model.is_continuous

    @property
    def home_modes(self) -> tuple[int, ...]:
        """The modes whose regions hold the set point, as far as a mesh of the domain can tell."""
        return tuple(self.model.partition.modes_near(self.set_point).tolist())

    def mode_at(self, points: ArrayLike) -> Indices:
        """The mode at each of ``points`` (..., n), or the nearest one outside every region."""
        points = np.asarray(points, float)
        if points.shape[-1:] != (self.n_states,):
            raise InputError(f"points: expected rows of {self.n_states}, got shape {points.shape}")
        return self.model.partition.mode_at(points)

    def modes_of(self, mesh: Triangulation) -> Indices:
        """For each simplex of ``mesh``, the mode whose region it oversteps least."""
        return self.model.partition.modes_of(mesh)

    def triangulate(
        self,
        size: float | Callable[[Floats], Floats] | None = None,
        *,
        within: SetLike = None,
        surfaces: Sequence[tuple[ArrayLike, float]] = (),
    ) -> Triangulation:
        """A mesh with the set point as a vertex and the switching surfaces as faces.

        It ends just short of any plane where a nonlinear plant stops being smooth.

        Args:
            size: The longest edge as a share of the mesh's extent, or a function of points
                that gives it. By default the mesh is as coarse as it can be.
            within: Mesh only the part of the domain in this set.
            surfaces: Further planes ``normal . x = offset`` to keep as faces.
        """
        from pwactl.geometry.meshing import mesh_domain

        domain = self.model.smooth_domain
        if within is not None:
            with naming("within"):
                domain = common_part(domain, as_set(within, self.outputs.axes))
        return mesh_domain(
            domain, centre=self.set_point, regions=self.regions, surfaces=surfaces, size=size
        )

    def _arguments(self) -> dict[str, Any]:
        common = ("domain", "inputs", "set_point", "set_input", *TEXTS)
        words = ("state_names", "input_names", "state_units", "input_units")
        arguments = {key: getattr(self, key) for key in common + words}
        arguments |= {"parameters": dict(self.parameters), "loop": loop_entry(self.loop)}
        arguments |= {"outputs": self.outputs.to_dict(), "kept_states": self.kept_states}
        arguments |= {"commands": self.commands.to_dict(), "accuracy": self.accuracy.to_dict()}
        return self.model.argument(self.model.stated) | arguments

    def replace(self, **changes: Any) -> Self:
        """A copy with ``changes`` to the constructor's arguments, checked afresh."""
        arguments = self._arguments()
        for key in changes.keys() - arguments.keys():
            raise InputError(f"unknown argument {key!r}: {suggestion(key, arguments)}")
        arguments |= changes
        if self.kept and "kept_states" not in changes:
            arguments["kept_states"] = self.kept.renamed(
                arguments["state_names"], arguments["input_names"]
            )
        if self.sensors and "loop" not in changes:
            arguments["loop"]["sensors"] = self._renamed(self.loop.sensors, arguments)
        for key in {"commands", "accuracy"} - changes.keys():
            arguments[key] = self._renamed(arguments[key], arguments)
        return type(self)(**arguments)

    def _renamed(self, values: Any, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """``values`` by name, with the states called as they are in ``arguments``."""
        given = validated(Labels, {"states": arguments["state_names"]}).states
        names = dict(
            zip(self.state_names, given or default_names("x", self.n_states), strict=False)
        )
        return {names.get(name, name): value for name, value in values.items()}

    def with_parameters(self, /, **changes: ParameterLike) -> Self:
        """The plant with other values or ranges for some parameters, as in ``mass="2 +- 5%"``."""
        for name in changes.keys() - self.parameters.keys():
            hint = suggestion(name, self.parameters) if self.parameters else "the plant has none"
            raise InputError(f"unknown parameter {name!r}: {hint}")
        return self.replace(parameters=self.parameters | changes)

    def with_loop(self, loop: LoopLike = None, **changes: Any) -> Self:
        """The plant in another ``loop``, or in its own, with ``changes`` such as ``delay=0.01``.

        ``sensors`` take the place of a ``measurement_error``. To go back, give ``sensors=None``.
        A linear model's dead time is added to a new delay.
        """
        with naming("loop"):
            entry = loop_entry(self.loop if loop is None else as_loop(loop))
        if changes.get("sensors"):
            entry.pop("measurement_error", None)
        kept = changes.pop("included_dead_time", self.loop.included_dead_time)
        with naming("loop"):
            is_new = "delay" in changes or "included_dead_time" not in entry
            entry |= changes
            entry = with_dead_time(entry | {"included_dead_time": 0}, kept) if is_new else entry
        return self.replace(loop=entry)

    def with_commands(self, commands: CommandsLike = None, /, **ranges: ArrayLike) -> Self:
        """The plant with just these commands, as in ``angle=(-3, 3)``, or with none.

        One value in place of a range asks for a regulator with no offset.
        """
        given = Commands.of(commands, self.outputs, self.n_inputs).to_dict()
        return self.replace(commands=given | ranges)

    def with_set_point(self, state: StateLike) -> Self:
        """The plant with its set point at ``state``, and with the input that holds it there.

        A dictionary such as ``{"voltage": 3.3}`` fixes only the states and outputs that it names,
        in the equilibrium nearest to the present one. Integral action follows.
        """
        outputs = {k: self.kept.rates[k, : self.n_states] for k in self.kept.integrals.tolist()}
        free = self
        if outputs:  # They are at rest only at the old set point, so stop them during the search.
            stopped = extension.integrating(
                self, {k: 0 * row for k, row in outputs.items()}, self.set_point
            )
            free = self.replace(kept_states=None, **stopped)
        set_point, set_input = chosen_point(free, state, "auto", near=self.set_point)
        moved = extension.integrating(self, outputs, set_point) if outputs else {}
        return self.replace(set_point=set_point, set_input=set_input, **moved)

    def with_integral_action(
        self, output: OutputLike, limit: float, *, name: str = "integral"
    ) -> Self:
        """The plant with one more state: the integral of an output's error from the set point.

        The controller keeps it. In each sample it adds the sample time times the measured error.

        Args:
            output: The name of a state or an output, text such as ``"x1 - x2"``, or a coefficient
                for each state.
            limit: The largest magnitude of the integral, in the output's unit times time.
            name: The new state's name.
        """
        with naming("output"):
            row = self.outputs.row(output)
        return self.replace(
            **extension.integrator(self, row, positive_number(limit, "limit"), name)
        )

    def with_rate_limit(self, limit: ArrayLike) -> Self:
        """The plant with each input as a further state, and that input's rate as the new input.

        ``limit`` is the rate's largest magnitude: one number, or one for each input. The controller
        keeps each new state. In each sample it adds the sample time times the rate, and sends the
        sum to the actuator. The loop's input error becomes a parameter, such as ``u1_error``.
        """
        if not self.n_inputs:
            raise InputError("the plant has no input whose rate could be limited")
        return self.replace(
            **extension.input_rates(self, magnitudes(limit, self.n_inputs, "limit"))
        )

    def to_dict(self) -> dict[str, Any]:
        """The plant as a problem file's data."""
        return problem_data(self)

    def save(self, path: PathLike) -> None:
        """Write a problem file to ``path``: YAML if it ends in .yaml or .yml, or else JSON."""
        write_text(path, problem_text(self.to_dict(), Path(path).suffix))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__ or hasattr(type(self), name):
            raise AttributeError(f"a plant is immutable: use replace() to change {name!r}")
        super().__setattr__(name, value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Plant) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.name, *self.extent, *self.set_point))

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **self._arguments()), ()

    def __repr__(self) -> str:
        name = f"{self.name!r}, " if self.name else ""
        sizes = f"states={self.n_states}, inputs={self.n_inputs}, modes={len(self.regions)}"
        return f"{type(self).__name__}({name}{sizes})"


def _widening(plant: Plant, factor: float, names: Collection[str] | None) -> dict[str, Any]:
    """The changes to the arguments of ``plant`` that ``widened`` makes."""
    picked = plant.uncertainties if names is None else names
    ranges = {name: one.widened(factor) for name, one in plant.ranges.items() if name in picked}
    modes = plant.model.spread(factor) if "models" in picked else plant.model.stated
    return plant.model.argument(modes) | {"parameters": plant.parameters | ranges}


_DYNAMICS_METHODS = (
    *("velocity", "jacobians", "remainder", "mode_at"),
    *("_built_model", "_checked", "__getattribute__"),
)
"""The methods that give a plant's dynamics, and all that those pass through."""


def dynamics_of(plant: Plant) -> Dynamics:
    """The dynamics as the proof and the optimisers see them.

    Nothing can be proven of a Python method. So a subclass that simulates other dynamics than it
    was built from is refused here, and is never judged by those that it was built from.
    """
    dynamics = plant.model.dynamics
    for part, names in (plant, _DYNAMICS_METHODS), (dynamics, Dynamics.__abstractmethods__):
        kind = type(part)
        ours = next((one for one in kind.__mro__ if one.__module__.startswith("pwactl.")), None)
        for name in names:
            if name in vars(part) or getattr(kind, name) is not getattr(ours, name, None):
                raise InputError(
                    f"system: {kind.__name__} overrides {name}, and a proof cannot cover Python "
                    "code. Give the changed dynamics as modes or as expressions. The subclass can "
                    "still be simulated"
                )
    return dynamics
