"""What every plant has: limits, a set point, names, and a protocol for its dynamics."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from pwactl import limits
from pwactl._arrays import Floats, Indices, frozen, positive_number
from pwactl._atomic import PathLike, write_text
from pwactl._display import Displayable
from pwactl.errors import InputError
from pwactl.geometry.polygon import Polygon
from pwactl.geometry.polytope import Polytope
from pwactl.plant import extension
from pwactl.plant.dynamics import Doubles, Dynamics
from pwactl.plant.equilibrium import StateLike, chosen_point, is_disturbed, require_home_at_rest
from pwactl.plant.inequalities import linear_form
from pwactl.plant.input_limits import InputLimits, projected, shared_limits
from pwactl.plant.io.keys import suggestion
from pwactl.plant.io.schema import Labels, validated
from pwactl.plant.io.writing import TEXTS, problem_data, problem_text
from pwactl.plant.kept.states import Kept, KeptLike, KeptState
from pwactl.plant.kept.sums import Sums
from pwactl.plant.loop import LoopLike, as_loop, fitted, loop_entry
from pwactl.plant.names import Named
from pwactl.plant.parameters import Nominal, ParameterLike, checked_parameters
from pwactl.plant.sets import (
    SetLike,
    as_set,
    bounded_set,
    common_part,
    overstep,
    widths_of,
)
from pwactl.plant.tiling import TOLERANCE
from pwactl.plant.values import magnitudes, naming, shown

if TYPE_CHECKING:
    from pwactl.geometry.triangulation import Triangulation


class Plant(Named, Displayable, ABC):
    """A plant in continuous time with its limits: the base of both kinds. It is immutable.

    Args:
        domain: The admissible states: a ``Polytope``, a ``Polygon``, a shapely polygon,
            inequalities such as ``"abs(x1) <= 2"``, or a dictionary as in a problem file.
        inputs: The admissible inputs, in the same forms. None if there is no input.
            Inequalities may name states, as in ``"abs(u1) <= 7, abs(u1 - x2) <= 1"``.
        n_states: How many states the dynamics have.
        n_inputs: How many inputs the dynamics have.
        set_point: The state to reach. Zero by default. A dictionary such as ``{"gap": 0.006}``
            fixes the states that it names, and the rest are those of the equilibrium nearest to 0.
        set_input: The input that holds it, which ``"auto"`` computes. By default it is zero, or
            computed if ``set_point`` is a dictionary.
        parameters: Named numbers for the dynamics to use. One that is known only within a range
            is ``"4.7e-5 +- 10%"``, ``"3 +- 0.5"`` or a dictionary of ``nominal``, ``lower`` and
            ``upper``. It may vary in time in any way, so a disturbance is one.
        loop: The sampling, delay and errors that a certificate must cover: a ``Loop``, or a
            dictionary of its arguments. By default there are none.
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
    """

    _labels: list[str]  # What messages call each mode.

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
        limits.require_at_most(n_states, limits.MAX_STATES, "states")
        limits.require_at_most(n_inputs, limits.MAX_INPUTS, "inputs")
        self.n_states, self.n_inputs = n_states, n_inputs
        words: dict[str, Any] = {"name": name, "description": description, "source": source}
        words |= {"states": state_names, "input_names": input_names, "time_unit": time_unit}
        words |= {"state_units": state_units, "input_units": input_units}
        self._take_labels(validated(Labels, words), n_states, n_inputs)
        with naming("domain"):
            self.domain = bounded_set(domain, self.state_names, "state")
        with naming("inputs"):
            self.inputs, shared = shared_limits(inputs, self)
        self.extent: Floats = frozen(self.domain.bounds[1] - self.domain.bounds[0])
        widths = [] if self.inputs is None else np.ptp(self.inputs.bounds, axis=0)
        self._spans: Floats = frozen(np.r_[self.extent, widths])  # of the states, then the inputs
        given = checked_parameters(parameters).items()
        self.parameters = MappingProxyType({key: Nominal.of(one) for key, one in given})
        self.ranges = MappingProxyType({key: one for key, one in given if one.lower < one.upper})
        with naming("loop"):
            self.loop = fitted(as_loop(loop), self.state_names, self.input_names)
        self._kept = Kept.of(kept_states, self.state_names, self.input_names)
        self._sums = Sums(self)
        self._dynamics = self._take_dynamics()
        shared = self._sums.stepped_limits().intersection(shared)
        self._input_limits = InputLimits.of(shared, self._limits_by_mode(), n_states)
        self.set_point, self.set_input = chosen_point(
            self, set_point, set_input, near=np.zeros(n_states)
        )
        stated, plain = self.loop.start_input, self.inputs
        if stated is not None and plain is not None and (plain.A @ stated > plain.b).any():
            raise InputError(f"loop: start_input: {shown(stated)} is outside the input limits")

    @property
    def start_input(self) -> Floats:
        """The input until the first computed one arrives: the loop's, or else the set input."""
        return self.set_input if self.loop.start_input is None else self.loop.start_input

    @property
    def kept_states(self) -> tuple[KeptState, ...]:
        """The named tuple ``(name, kind, rate)`` of each state that the controller computes."""
        return self._kept.described(self.state_names + self.input_names)

    @abstractmethod
    def _stated_rate(self, mode: int, state: int) -> tuple[Floats, set[int]]:
        """A state's rate as a row of ``[A B e]``, and the places in (x, u) that it depends on.

        The row has a NaN unless it is the same for all states, inputs, parameters and models.
        """

    @abstractmethod
    def _take_dynamics(self) -> Dynamics:
        """The subclass's dynamics, now that the names and the domain are known."""

    @abstractmethod
    def _limits_by_mode(self) -> list[Polytope]:
        """Each mode's further limits on the inputs, as a set of (x, u)."""

    @property
    def _has_joint_limits(self) -> bool:
        """Whether the admissible inputs depend on the state or on the mode."""
        return bool(self._input_limits.is_joint.any())

    @property
    def _limit_rows(self) -> int:
        """How many half-spaces state all the joint and plain limits, and where each one holds."""
        in_force = self._input_limits.in_force
        sides = np.array([len(region.b) for region in self.regions]) @ (in_force & ~in_force.all(0))
        return int((sides + 1).sum()) * self._has_joint_limits

    def _input_room(self, x: Floats, modes: Indices | None = None) -> tuple[Floats, Floats]:
        """H and the room of ``H u <= room`` at ``x`` (k, n), under ``modes`` or their own."""
        in_force = self._input_limits.in_force
        if in_force.all():
            return self._input_limits.at(x)
        return self._input_limits.at(x, in_force[self.mode_at(x) if modes is None else modes])

    def _input_excess(self, x: Floats, u: Floats, modes: Indices | None = None) -> Floats:
        """(k,): how far each of ``u`` (k, m) is past the limits at ``x``, in half-ranges."""
        normals, room = self._input_room(x, modes)
        sizes = (np.abs(normals) @ self._spans[self.n_states :] / 2).clip(1e-300)
        return ((u @ normals.T - room) / sizes).max(axis=1, initial=-np.inf)

    def _within_joint_limits(self, x: Floats, u: Floats) -> Floats:
        """``u`` (k, m), which keeps the plain limits, moved within all those at ``x`` (k, n)."""
        if not self._has_joint_limits:
            return u
        (normals, room), half = self._input_room(x), self._spans[self.n_states :] / 2
        lengths = np.linalg.norm(normals * half, axis=1).clip(1e-300)
        return half * projected(u / half, normals * half / lengths[:, None], room / lengths)

    @property
    def is_exact(self) -> bool:
        """Whether the plant is one known model in an ideal loop."""
        return self.loop.is_ideal and not self.ranges and not self._has_models

    def nominal(self) -> Self:
        """The exact plant: the nominal model, in an ideal loop."""
        return self if self.is_exact else self.replace(loop=None, **self._scaled_by(0, None))

    def _widened(self, factor: float, names: Collection[str] | None = None) -> Self:
        """The plant with its ranges ``factor`` >= 0 times as wide, about their nominal values.

        ``names`` picks some of them. The name ``"models"`` picks the modes' models, which are
        spread about their mean. The loop stays. A range that reaches a divisor's 0 is refused.
        """
        return self.replace(**self._scaled_by(factor, names))

    def _scaled_by(self, factor: float, names: Collection[str] | None) -> dict[str, Any]:
        picked = [*self.ranges, "models"] if names is None else names
        ranges = {k: one.widened(factor) if k in picked else one for k, one in self.ranges.items()}
        models = self._spread_models(factor) if "models" in picked else {}
        return {"parameters": self.parameters | ranges, **models}

    @property
    def _has_models(self) -> bool:
        """Whether some mode is a convex hull of models."""
        return False

    def _spread_models(self, factor: float) -> dict[str, Any]:
        """The subclass's arguments, with such models ``factor`` times as far from their mean."""
        return {}

    @cached_property
    def _rest_is_disturbed(self) -> bool:
        """Whether anything may move the state from the set point, so that only a set is reached.

        A start input other than the set input counts, as the band must allow for it at all times.
        """
        kick = (self.start_input - self.set_input) * self.loop.has_wait
        errors = np.r_[self.loop.measurement_error, self.loop.input_error, kick]
        return bool(self.n_inputs and errors.any()) or is_disturbed(self)

    @property
    def _format(self) -> int:
        """The oldest version of the certificate file that can hold this plant."""
        if self.loop.start_input is not None or self._kept:
            return 3
        return 2 if self._needs_format_2 else 1

    @property
    def _needs_format_2(self) -> bool:
        """Whether a reader of format 1 would refuse this plant."""
        return not self.is_exact or self._rest_is_disturbed or self._has_joint_limits

    def _require_meshable(self) -> None:
        """Refuse a plant with detail too fine for a search of its whole domain."""
        require_home_at_rest(self)

    def velocity(self, x: ArrayLike, u: ArrayLike, modes: ArrayLike | None = None) -> Floats:
        """The nominal x' at ``x`` (..., n) and ``u`` (..., m), under ``modes`` or their own."""
        return self._dynamics.velocity(*self._checked(x, u, modes))

    def jacobians(
        self, x: ArrayLike, u: ArrayLike, modes: ArrayLike | None = None
    ) -> tuple[Floats, Floats]:
        """The derivatives of ``velocity(x, u, modes)``: (..., n, n) by x and (..., n, m) by u."""
        return self._dynamics.jacobians(*self._checked(x, u, modes))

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
        sets = self._dynamics.over(states, inputs, cells, self.mode_at(x.mean(axis=1)))
        if (radius := sets.radius(Doubles, slice(None))) is None:
            return None
        spans_modes = self._misfits(x).max(axis=2).min(axis=0) > TOLERANCE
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

    @abstractmethod
    def _dynamics_arguments(self) -> dict[str, Any]:
        """The subclass's own arguments, by which ``replace`` and pickle rebuild it."""

    @abstractmethod
    def _dynamics_entries(self) -> dict[str, Any]:
        """The subclass's own entries in the problem file."""

    @abstractmethod
    def _right_sides(self, mode: int) -> Sequence[str]:
        """Each state's rate in one mode, as text in the plant's own names."""

    def _mode_name(self, mode: int) -> str:
        return f"mode {mode}"

    @abstractmethod
    def _integrating(self, outputs: Mapping[int, Floats], set_point: Floats) -> dict[str, Any]:
        """Those arguments, with the rates ``output . (x - set_point)`` for old or new states."""

    @abstractmethod
    def _driven_by_rates(self, rates: Sequence[str], errors: Mapping[int, str]) -> dict[str, Any]:
        """Those arguments, with the inputs as last states, and these ``rates`` as the inputs.

        ``errors`` names a parameter to add to each of some inputs.
        """

    @cached_property
    def regions(self) -> tuple[Polytope, ...]:
        """Where each mode holds."""
        return (Polytope.everywhere(self.n_states),)

    @property
    def surfaces(self) -> tuple[tuple[Floats, float], ...]:
        """The distinct switching surfaces that cut the domain, as ``normal . x = offset``."""
        return ()

    @property
    def _smooth_domain(self) -> Polytope | Polygon:
        """The domain, up to just short of each plane where the dynamics stop being smooth.

        Searches keep within it. A share is still measured against the whole domain.
        """
        return self.domain

    @property
    def is_continuous(self) -> bool:
        """Whether adjacent modes agree on their borders, for every input."""
        return True

    @property
    def home_modes(self) -> tuple[int, ...]:
        """The modes whose regions hold the set point, as far as a mesh of the domain can tell."""
        misfits = self._misfits(self.set_point)
        return tuple(np.flatnonzero(misfits <= max(TOLERANCE, misfits.min())).tolist())

    def _misfits(self, points: Floats) -> Floats:
        return np.array([overstep(region, points, self.extent) for region in self.regions])

    def _modes_holding(self, state: Floats) -> Indices:
        """The modes that hold ``state`` but for rounding, or else the nearest."""
        blur = 2.0**-50 * np.abs(state)
        holds = [(one.A @ state - one.b <= np.abs(one.A) @ blur).all() for one in self.regions]
        return np.flatnonzero(holds) if any(holds) else self.mode_at(state[None])

    def _in_domain(self, state: Floats) -> bool:
        return any(overstep(piece, state, self.extent) <= TOLERANCE for piece in self.domain.pieces)

    def mode_at(self, points: ArrayLike) -> Indices:
        """The mode at each of ``points`` (..., n), or the nearest one outside every region."""
        points = np.asarray(points, float)
        if points.shape[-1:] != (self.n_states,):
            raise InputError(f"points: expected rows of {self.n_states}, got shape {points.shape}")
        return self._misfits(points).argmin(0)

    def modes_of(self, mesh: Triangulation) -> Indices:
        """For each simplex of ``mesh``, the mode whose region it oversteps least."""
        widths = widths_of(mesh.vertices)
        misfits = (overstep(region, mesh.vertices, widths) for region in self.regions)
        return np.array([misfit[mesh.simplices].max(1) for misfit in misfits]).argmin(0)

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

        domain = self._smooth_domain
        if within is not None:
            with naming("within"):
                domain = common_part(domain, as_set(within, self.state_names, "state"))
        return mesh_domain(
            domain, centre=self.set_point, regions=self.regions, surfaces=surfaces, size=size
        )

    def _arguments(self) -> dict[str, Any]:
        common = ("domain", "inputs", "set_point", "set_input", *TEXTS)
        words = ("state_names", "input_names", "state_units", "input_units")
        arguments = {key: getattr(self, key) for key in common + words}
        arguments |= {"parameters": dict(self.parameters), "loop": loop_entry(self.loop)}
        return self._dynamics_arguments() | arguments | {"kept_states": self.kept_states}

    def replace(self, **changes: Any) -> Self:
        """A copy with ``changes`` to the constructor's arguments, checked afresh."""
        arguments = self._arguments()
        for key in changes.keys() - arguments.keys():
            raise InputError(f"unknown argument {key!r}: {suggestion(key, arguments)}")
        arguments |= changes
        if self._kept and "kept_states" not in changes:
            arguments["kept_states"] = self._kept.renamed(
                arguments["state_names"], arguments["input_names"]
            )
        return type(self)(**arguments)

    def with_parameters(self, /, **changes: ParameterLike) -> Self:
        """The plant with other values or ranges for some parameters, as in ``mass="2 +- 5%"``."""
        for name in changes.keys() - self.parameters.keys():
            hint = suggestion(name, self.parameters) if self.parameters else "the plant has none"
            raise InputError(f"unknown parameter {name!r}: {hint}")
        return self.replace(parameters=self.parameters | changes)

    def with_loop(self, loop: LoopLike = None, **changes: Any) -> Self:
        """The plant in another ``loop``, or in its own, with ``changes`` such as ``delay=0.01``."""
        with naming("loop"):
            entry = loop_entry(self.loop if loop is None else as_loop(loop))
        return self.replace(loop=entry | changes)

    def with_set_point(self, state: StateLike) -> Self:
        """The plant with its set point at ``state``, and with the input that holds it there.

        A dictionary such as ``{"voltage": 3.3}`` fixes only the states that it names. The others
        take their values at the equilibrium nearest to the present one. Integral action follows.
        """
        outputs = {k: self._kept.rates[k, : self.n_states] for k in self._kept.integrals.tolist()}
        free = self
        if outputs:  # They are at rest only at the old set point, so stop them during the search.
            stopped = self._integrating({k: 0 * row for k, row in outputs.items()}, self.set_point)
            free = self.replace(kept_states=None, **stopped)
        set_point, set_input = chosen_point(free, state, "auto", near=self.set_point)
        moved = self._integrating(outputs, set_point) if outputs else {}
        return self.replace(set_point=set_point, set_input=set_input, **moved)

    def with_integral_action(
        self, output: str | ArrayLike, limit: float, *, name: str = "integral"
    ) -> Self:
        """The plant with one more state: the integral of an output's error from the set point.

        The controller keeps it. In each sample it adds the sample time times the measured error.

        Args:
            output: A state's name, text such as ``"x1 - x2"``, or a coefficient for each state.
            limit: The largest magnitude of the integral, in the output's unit times time.
            name: The new state's name.
        """
        with naming("output"):
            row = linear_form(output, self.state_names)
        changes = extension.integrator(self, row, positive_number(limit, "limit"), name)
        return self.replace(**changes, **self._integrating({self.n_states: row}, self.set_point))

    def with_rate_limit(self, limit: ArrayLike) -> Self:
        """The plant with each input as a further state, and that input's rate as the new input.

        ``limit`` is the rate's largest magnitude: one number, or one for each input. The controller
        keeps each new state. In each sample it adds the sample time times the rate, and sends the
        sum to the actuator. The loop's input error becomes a parameter, such as ``u1_error``.
        """
        if not self.n_inputs:
            raise InputError("the plant has no input whose rate could be limited")
        changes = extension.input_rates(self, magnitudes(limit, self.n_inputs, "limit"))
        dynamics = self._driven_by_rates(changes["input_names"], extension.error_names(self))
        return self.replace(**changes, **dynamics)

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


_DYNAMICS_METHODS = (
    *("velocity", "jacobians", "remainder", "mode_at"),
    *("_take_dynamics", "_checked", "_misfits", "__getattribute__"),
)
"""The methods that give a plant's dynamics, and all that those pass through."""


def dynamics_of(plant: Plant) -> Dynamics:
    """The dynamics as the proof and the optimisers see them.

    Nothing can be proven of a Python method. So a subclass that simulates other dynamics than it
    was built from is refused here, and is never judged by those that it was built from.
    """
    dynamics = plant._dynamics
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
