"""Affine modes that are uncertain: ``f = A(p) x + B(p) u + e(p)``, or any mix of several such.

With z = (x, u), and z* the set point and its input, each model is written as

    f = S(p) (z - z*) + f*(p),    S = [A B].

The generators take S and f* at the corners of the parameters. Those are rounded to doubles, and may
be curved in a parameter. So with dS and df* as bounds on both errors, the radius is

    R = dS |z - z*| + df*.

Where z* is an equilibrium for all p, the terms of f* cancel exactly, and R is 0 there.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pwactl import limits
from pwactl._arrays import Floats, Indices, Mask
from pwactl.plant.dynamics.affine import AffineDynamics, AffineSets
from pwactl.plant.dynamics.expressions.expansion import expanded
from pwactl.plant.dynamics.expressions.graph import Program
from pwactl.plant.dynamics.expressions.intervals import enclose, rounded_up
from pwactl.plant.dynamics.expressions.parameter_box import ParameterBox
from pwactl.plant.dynamics.protocol import Arithmetic, Doubles, Numbers, VelocitySets
from pwactl.plant.values import LARGEST, naming

PIECES = 16  # of a curved parameter's range, so that a sharp bend at one end counts only there


class ParametricDynamics(AffineDynamics):
    """Modes whose matrices are nodes of the graph of ``box``.

    A *member* lists the parameters, and then a weight for each model, if some mode has several. In
    a mode with fewer models than weights, the weights go round the models again.

    Args:
        box: The parameters that have ranges.
        entries: For each mode, the nodes of ``[A B e]`` in each model: (models, n, n + m + 1).
        input_error: (m,), the largest error in each input.

    Attributes:
        nominal_models: For each mode, those entries at the nominal parameters.
    """

    def __init__(self, box: ParameterBox, entries: Sequence[Indices], input_error: Floats) -> None:
        self.box, self.entries = box, entries
        self._programs = [Program(box.graph, nodes.ravel().tolist()) for nodes in entries]
        self.nominal_models = [self._models(mode, box.nominal) for mode in range(len(entries))]
        nominal = np.array([models.mean(axis=0) for models in self.nominal_models])
        super().__init__(*_split(nominal[:, None]), input_error)

    def centre_on(self, rest: Floats, labels: Sequence[str]) -> None:
        """Make the generators, now that z* is known. Errors call the modes by their ``labels``."""
        hulls = []
        for label, nodes in zip(labels, self.entries, strict=True):
            with naming(label):
                hulls.append(_hull(self.box, _about(self.box, nodes, rest)))
        corners, rounding, curvature = zip(*hulls, strict=True)
        count = max(map(len, corners))  # a mode with fewer repeats its own
        filled = np.array([own[np.arange(count) % len(own)] for own in corners])
        self._corners = AffineDynamics(*_split(filled), self.input_error)
        self.rest, self.is_curved = rest, bool(np.any(curvature))
        self.errors = rounded_up(np.add(rounding, curvature))  # [dS df*], (modes, n, n + m + 1)

    def over(
        self, x: Floats, u: Floats, cells: Indices, modes: Indices, upper: Floats | None = None
    ) -> VelocitySets:
        return _ParametricSets(self, self._corners, x, u, cells, modes, upper)

    @cached_property
    def members(self) -> Floats:
        values = self.box.corners(np.concatenate([one.ravel() for one in self.entries]).tolist())
        count = max(map(len, self.entries))
        weights = np.eye(count) if count > 1 else np.zeros((1, 0))
        return np.hstack([values.repeat(len(weights), axis=0), np.tile(weights, (len(values), 1))])

    def matrices_of(self, members: Floats, mode: int) -> Floats:
        values, weights = np.split(members, [len(self.box.variables)], axis=-1)
        models = self._models(mode, values)
        if len(self.entries[mode]) == 1:
            return models[..., 0, :, :]
        picks = np.arange(weights.shape[-1]) % len(self.entries[mode])
        return np.einsum("...k,...kij->...ij", weights, models[..., picks, :, :])

    def _models(self, mode: int, values: Floats) -> Floats:
        """(..., models, n, n + m + 1): the entries of one mode, at parameters (..., p)."""
        flat = self._programs[mode].in_doubles(values)
        return flat.reshape(values.shape[:-1] + self.entries[mode].shape)


def _split(matrices: Floats) -> tuple[Floats, Floats, Floats]:
    """A, B and e, from ``[A B e]``."""
    n = matrices.shape[-2]
    return matrices[..., :n], matrices[..., n:-1], matrices[..., -1]


def _about(box: ParameterBox, entries: Indices, rest: Floats) -> Indices:
    """The nodes of ``[S f*]``, from those of ``[S e]``: ``f* = S z* + e``."""
    graph, shifted = box.graph, entries.copy()
    for row in shifted.reshape(-1, len(rest) + 1):
        *slopes, total = row.tolist()
        for slope, coordinate in zip(slopes, rest, strict=True):
            total = graph.add(total, graph.multiply(slope, graph.number(coordinate)))
        row[-1] = total if expanded(graph, [total])[total] else graph.zero
    return shifted


def _hull(box: ParameterBox, entries: Indices) -> tuple[Floats, Floats, Floats]:
    """One mode's distinct corners, (K, n, n + m + 1), and bounds on rounding and curvature."""
    nodes = entries.ravel().tolist()
    corners = box.corners(nodes)
    limits.require_at_most(
        len(corners) * len(entries), limits.MAX_MODELS, "models at the corners of the ranges"
    )
    values, rounding = enclose(Program(box.graph, nodes), corners)
    curvature = np.zeros(len(nodes))
    for parameter in box.curved(nodes):
        curvature = rounded_up(curvature + _chord_error(box, nodes, parameter))
    if not (rounding + curvature <= LARGEST).all():
        raise box.refusal(nodes)
    values, rounding, curvature = (
        part.reshape(-1, *entries.shape[1:]) for part in (values, rounding, curvature)
    )
    distinct = np.sort(np.unique(values + 0.0, axis=0, return_index=True)[1])
    return values[distinct], rounding.max(axis=0), curvature.max(axis=0)


@np.errstate(all="ignore")
def _chord_error(box: ParameterBox, nodes: Sequence[int], parameter: int) -> Floats:
    """How far each node can be from its chord over the range of one ``parameter``.

    With h the range's length and t the share of it, the error is at most ``h^2 max |g''| / 8``.
    By Green's function, it is also at most h^2 times the integral of ``t (1 - t) |g''|``.
    """
    graph, width, shares = box.graph, box.width(parameter), np.linspace(0, 1, PIECES + 1)
    bends = [graph.derivative(graph.derivative(node, parameter), parameter) for node in nodes]
    start, end = box.lower[parameter], box.upper[parameter]
    cuts, blur = start + shares * width, 2.0**-50 * max(abs(start), abs(end))
    lower, upper = (np.tile(ends, (PIECES, 1)) for ends in (box.lower, box.upper))
    lower[:, parameter] = (cuts[:-1] - blur).clip(start, end)
    upper[:, parameter] = (cuts[1:] + blur).clip(start, end)
    sizes = box.bounds(bends, lower, upper)  # (pieces, nodes)
    integrals = np.diff(3 * shares**2 - 2 * shares**3) / 6  # the differences are exact
    bound = np.minimum(sizes.max(axis=0) / 8, integrals @ sizes)
    return rounded_up(bound * width * width, sizes.max(axis=0) > 0)


class _ParametricSets(AffineSets):
    """Rounding is radius only for a proof. In ``Doubles`` there is none without curvature."""

    def __init__(self, dynamics: ParametricDynamics, *others: Any) -> None:
        super().__init__(*others)
        self._dynamics = dynamics

    def _offsets(self, number: Arithmetic, z: Floats) -> Numbers:
        return number.of(z) + number.of(-self._dynamics.rest)

    def radius(self, number: Arithmetic, rows: Any, corners: Indices | None = None) -> Numbers:
        dynamics = self._dynamics
        if not (dynamics.is_curved if number is Doubles else dynamics.errors.any()):
            return None
        return self._at_corners(number, self._radius, rows, corners)

    def steepness(self, blur: Floats) -> Floats:
        errors = self._dynamics.errors[self.modes, :, : blur.shape[1]]
        return rounded_up(super().steepness(blur) + errors)

    @cached_property
    def bounded(self) -> Mask:
        return np.all(np.isfinite(self._radius), axis=(1, 2))

    @cached_property
    @np.errstate(all="ignore")
    def _radius(self) -> Floats:
        """(C, n + 1, n). It is convex in z, so its values at the corners bound it on a cell."""
        distances = np.abs(self._z - self._dynamics.rest).max(axis=1)  # over the band
        distances = np.c_[distances, np.ones(len(distances))][self.cells]
        errors = self._dynamics.errors[self.modes].mT
        return rounded_up(distances @ errors, np.sign(distances) @ np.sign(errors) > 0)
