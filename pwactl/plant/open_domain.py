"""Limits for the states that a user left without any, having limited the outputs and the inputs.

A design needs a bounded domain. A further limit cannot make a claim false, but a tight one costs
performance and a loose one wastes the mesh. So each missing limit is a little beyond

    the extreme of x_i(0), over all runs that keep the given limits both before and after time 0.

On a grid of times that is a linear program. It is solved for each mode's nominal linear model, or
for its tangent at the origin. None of this is proven, and none of it needs to be.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.geometry.polytope import Polytope
from pwactl.plant.input_limits import joint_set
from pwactl.plant.linear.state_space import held, reachable_basis
from pwactl.plant.nearest import linearised
from pwactl.plant.sets import SetLike

if TYPE_CHECKING:
    from pwactl.plant.base import Plant

_MARGIN = 0.1  # of the range, at each end: for tolerances, and so that the limit is never felt
_STEPS = 50  # on each side of time 0. They grow geometrically, to serve fast and slow poles alike
_FIRST, _LAST = 0.03, 3.0  # steps, in units of the shortest and the longest time constant
_MAX_MODELS = 8  # of the modes, spread over them all: each takes two programs for each state


def draft_domain(given: Polytope) -> Polytope:
    """``given`` within some large box, so that the plant's model can be built and asked."""
    far = 4 * (np.abs(given.b) / np.abs(given.A).max(axis=1).clip(1e-300)).max(initial=1.0)
    return _closed(given, np.outer([-far, far], np.ones(given.dimension)))


def closed_domain(draft: Plant, given: Polytope, inputs: SetLike) -> tuple[Polytope, str]:
    """The ``given`` domain with the limits that it lacks, and those limits as text.

    ``draft`` is the plant on the ``draft_domain``, as far as its model and its limits.
    """
    is_open, names = np.isinf(given.bounds), draft.state_names
    open_axes = np.flatnonzero(is_open.any(axis=0)).tolist()
    joint = joint_set(inputs, draft)
    G = np.r_[np.pad(given.A, [(0, 0), (0, draft.n_inputs)]), joint.A]
    lower, upper = np.full((2, draft.n_states), [[np.inf], [-np.inf]])
    for A, B, e in _tangent_models(draft):
        runs = _Runs(A, B, e, G, np.r_[given.b, joint.b], draft.limits.spans[len(A) :] / 2)
        for axis in open_axes:
            lower[axis] = min(lower[axis], -runs.largest(axis, -1))
            upper[axis] = max(upper[axis], runs.largest(axis, 1))
    box, added = np.array(given.bounds), []
    for axis in open_axes:
        ends = _widened(lower[axis], upper[axis], names[axis])
        box[:, axis] = np.where(is_open[:, axis], ends, box[:, axis])
        added.append(f"{box[0, axis]:.12g} <= {names[axis]} <= {box[1, axis]:.12g}")
    return _closed(given, box), ", ".join(added)


def _closed(given: Polytope, box: Floats) -> Polytope:
    """``given`` with the sides of ``box`` (2, n) where it is open."""
    is_open, n = np.isinf(given.bounds), given.dimension
    if (np.count_nonzero(given.A, axis=1) == 1).all():
        return Polytope.box(*np.where(is_open, box, given.bounds))
    sides, bounds = np.r_[0.0 - np.eye(n), np.eye(n)], np.r_[0.0 - box[0], box[1]]
    return given.intersection(Polytope(sides[is_open.ravel()], bounds[is_open.ravel()]))


def _widened(lower: float, upper: float, name: str) -> tuple[float, float]:
    """A state's range with its margin, rounded outward to two digits of its width."""
    if lower > upper:
        raise InputError("no run keeps these limits for long: check them, and those of the inputs")
    if not math.isfinite(width := upper - lower):
        raise InputError(
            f"is unbounded: the state {name} has no limit, and none was found from the other limits"
        )
    if width <= 1e-9 * max(-lower, upper):
        raise InputError(f"is unbounded: the state {name} has no limit, and no input moves it")
    digits = 1 - math.floor(math.log10(width / 2))
    ends = np.array([lower - _MARGIN * width, upper + _MARGIN * width]) * 10.0**digits
    low, high = np.floor(ends[0] + 1e-3), np.ceil(ends[1] - 1e-3)  # The solver's error is less.
    return float(f"{low:.0f}e{-digits}"), float(f"{high:.0f}e{-digits}")


def _tangent_models(draft: Plant) -> Iterator[tuple[Floats, Floats, Floats]]:
    """A, B and e of the modes, at the point within the limits' box that is nearest the origin."""
    n, count = draft.n_states, len(draft.regions)
    point = np.zeros(n + draft.n_inputs).clip(*draft.limits.box)
    for mode in np.unique(np.linspace(0, count - 1, _MAX_MODELS).round().astype(np.intp)):
        velocity, slopes = linearised(draft, point, np.array([mode]))
        if not np.isfinite(np.c_[velocity, slopes]).all():
            raise InputError("is unbounded: give a limit for each state of this plant")
        yield slopes[:, :n], slopes[:, n:], velocity - slopes @ point


class _Runs:
    """The runs of ``x' = A x + B u + e`` that keep ``G (x, u) <= h``, as a linear program.

    Its variables are (x, u) at each time of the grid, in units that make them about 1.
    """

    def __init__(
        self, A: Floats, B: Floats, e: Floats, G: Floats, h: Floats, input_size: Floats
    ) -> None:
        n, m = B.shape
        steps = _steps(A, B * input_size, G[:, :n], h)
        has_input = G[:, n:].any(axis=1)
        pushes = np.c_[B * input_size, e]
        reach = _state_sizes(A, pushes, steps, G[~has_input, :n], h[~has_input])
        self._units = np.r_[reach, input_size]
        unit = self._units[:n, None]
        A, B, e, G = A * unit.T / unit, B * input_size / unit, e[:, None] / unit, G * self._units
        sizes = np.abs(G).sum(axis=1).clip(1e-300)
        G, h, count = G / sizes[:, None], h / sizes, len(steps) + 1
        ends, means = np.split(np.array([_step(A, np.c_[B, e], step) for step in steps]), 2, axis=1)
        starts = sparse.eye((count - 1) * (n + m), count * (n + m))
        motion = sparse.kron(sparse.eye(count - 1, count, 1), np.eye(n, n + m))
        motion -= sparse.block_diag(ends[..., :-1]) @ starts
        # What no limit shows could have any value at the grid's two ends. There it is at rest.
        unseen = null_space(reachable_basis(A.T, G[:, :n].T).T).T
        at_rest = sparse.kron(np.eye(count)[[0, -1]], unseen @ np.c_[A, B])
        # A real input follows the state within a step, so its limits are put on the step's means.
        on_means = G[has_input, :n] @ means
        on_means[..., n:-1] += G[has_input, n:]
        on_states = sparse.kron(sparse.eye(count), G[~has_input])
        self._program = {
            "A_eq": sparse.vstack([motion, at_rest]),
            "b_eq": np.r_[ends[..., -1].ravel(), np.tile(-unseen @ e[:, 0], 2)],
            "A_ub": sparse.vstack([on_states, sparse.block_diag(on_means[..., :-1]) @ starts]),
            "b_ub": np.r_[
                np.tile(h[~has_input], count), (h[has_input] - on_means[..., -1]).ravel()
            ],
        }

    def largest(self, axis: int, sign: int) -> float:
        """The most that ``sign * x[axis]`` can be at time 0. It is -inf if there is no run."""
        from scipy.optimize import linprog

        cost = np.zeros((2 * _STEPS + 1, len(self._units)))
        cost[_STEPS, axis] = -sign
        result = linprog(cost.ravel(), **self._program, bounds=(None, None))
        if result.success:
            return float(-result.fun * self._units[axis])
        is_feasible = linprog(0 * cost.ravel(), **self._program, bounds=(None, None)).success
        return math.inf if is_feasible else -math.inf


def _step(A: Floats, B: Floats, length: float) -> Floats:
    """(2 n, n + m): a step's last state and its mean state, by (x, u) at its start."""
    n = len(A)
    with_mean = np.block([[A, np.zeros((n, n))], [np.eye(n) / length, np.zeros((n, n))]])
    Phi, Gamma = held(with_mean, np.r_[B, 0 * B], length)
    return np.hstack([Phi[:, :n], Gamma])


def _steps(A: Floats, B: Floats, rows: Floats, bounds: Floats) -> Floats:
    """The lengths of the grid's steps, for inputs of size 1 and the limits ``rows x <= bounds``.

    They span the time constants of the poles, and the times in which the inputs cross a limit's
    range. Those are the only ones that a chain of integrators has.
    """
    poles = np.linalg.eigvals(A)
    rates = np.abs(poles).tolist()
    for row, bound in zip(rows, bounds, strict=True):
        opposite = bounds[(rows == -row).all(axis=1)]
        width = bound + opposite.min() if len(opposite) else abs(bound)
        pushes = np.array(
            [np.abs(row @ np.linalg.matrix_power(A, k) @ B).sum() for k in range(len(A))]
        )
        if width > 0 and pushes.any():
            rates.append(((pushes / width) ** (1 / np.arange(1, len(A) + 1))).max())
    rates = [rate for rate in rates if rate > 1e-7 * max(rates)]  # The rest are integrators.
    first, last = _FIRST / max(rates, default=1.0), _LAST / min(rates, default=1.0)
    if (growth := poles.real.max()) > 0:  # An unstable pole must not run away within one step.
        last = min(last, 1 / growth)
    half = np.geomspace(first, last, _STEPS)
    return np.r_[half[::-1], half]


def _state_sizes(A: Floats, B: Floats, steps: Floats, rows: Floats, bounds: Floats) -> Floats:
    """Roughly how far the inputs move each state, until they have crossed ``rows x <= bounds``."""
    moves = np.array([held(A, B, time)[1] for time in np.unique(steps)])  # (times, n, inputs)
    has_crossed = (np.abs(rows @ moves).sum(axis=2) > np.abs(bounds)).all(axis=1)
    if len(rows) and has_crossed.any():
        moves = moves[: has_crossed.argmax() + 1]
    sizes = np.abs(moves).max(axis=(0, 2))
    return np.where(sizes > 0, sizes, 1.0)
