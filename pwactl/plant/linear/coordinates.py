"""States that an engineer can read, for a model whose own mean nothing.

They are, in this order and until there are enough:

1. the outputs;
2. their derivatives, as far as the inputs do not enter those directly;
3. further combinations, which are 0 at every equilibrium if that can be.

The last kind are uncorrelated with all the others, so the states fill their box well.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import null_space, solve_continuous_lyapunov

from pwactl._arrays import Floats
from pwactl.plant.linear.state_space import NEGLIGIBLE, StateSpace, require_same_response

# How much of a signal of size 1 must be new, beside the states so far, for it to be one too.
_NEW_OUTPUT, _NEW_DERIVATIVE, _NEW_OTHER = 1e-6, 1e-3, 0.05


def readable(model: StateSpace, output_names: Sequence[str]) -> tuple[StateSpace, list[str]]:
    """``model``, which is in continuous time, in such states, and their names."""
    white = _whitened(model)
    n, names, rows = len(white.A), list[str](), list[Floats]()

    def unexplained(row: Floats) -> Floats:
        """The part of a signal that is uncorrelated with the states so far."""
        others = null_space(_unit(np.array(rows))) if rows else np.eye(n)
        return others @ (others.T @ row)

    for name, row, least in _signals(white, output_names):
        if np.linalg.norm(unexplained(row)) > least * np.linalg.norm(row):
            names.append(name)
            rows.append(row)
    # At rest A x = -B u. So w A x is 0 there, for every w with w B = 0.
    at_rest = null_space(_unit(white.B.T), NEGLIGIBLE).T @ white.A
    size, free = np.linalg.norm(rows[0]), (f"z{k}" for k in range(1, n + len(output_names) + 1))
    while len(rows) < n:
        vanishing = _vanishing(at_rest, np.array(rows))
        if vanishing is None or np.linalg.norm(unexplained(vanishing)) < _NEW_OTHER:
            vanishing = null_space(_unit(np.array(rows)))[:, 0]
        names.append(next(name for name in free if name not in output_names))
        # Its sign is that of its largest entry, so that no solver's whim decides it.
        rows.append(size * vanishing * np.sign(vanishing[np.abs(vanishing).argmax()]))
    result = _in_states(white, np.array(rows))
    require_same_response(model, result)
    return result, names


def derivative_name(name: str, order: int) -> str:
    """y, y_dot, y_ddot, y_d3, ..."""
    return name + (("", "_dot", "_ddot")[order] if order < 3 else f"_d{order}")


def _unit(rows: Floats) -> Floats:
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300))


def _whitened(model: StateSpace) -> StateSpace:
    """``model`` in states that white noise at its inputs leaves uncorrelated, and of size 1.

    Its poles are first moved to the left, so that an integrator or an unstable one has a size too.
    """
    model = model.balanced()
    shift = 2 * max(np.linalg.eigvals(model.A).real.max(), 0) + np.exp(np.log(model.rates()).mean())
    B = _unit(model.B.T).T
    covariance = solve_continuous_lyapunov(model.A / shift - np.eye(len(B)), -B @ B.T)
    spread = np.sqrt(np.diag(covariance).clip(NEGLIGIBLE**2 * covariance.max()))
    variances, axes = np.linalg.eigh(covariance / np.outer(spread, spread))
    sizes = np.sqrt(variances.clip(1e-8))  # A state that the inputs hardly move still has one.
    return model.transformed((axes / sizes).T / spread, spread[:, None] * axes * sizes)


def _signals(model: StateSpace, names: Sequence[str]) -> Iterator[tuple[str, Floats, float]]:
    """The outputs, then their first derivatives, and so on: each one's name, row and threshold."""
    rows, inputs = dict(zip(names, model.C, strict=True)), _unit(model.B.T).T
    for order in range(len(model.A)):
        for name, row in rows.items():
            if not order or derivative_name(name, order) not in names:
                yield derivative_name(name, order), row, _NEW_DERIVATIVE if order else _NEW_OUTPUT
        rows = {
            name: row @ model.A
            for name, row in rows.items()
            if np.abs(row @ inputs).max() <= NEGLIGIBLE * np.linalg.norm(row)
        }


def _vanishing(at_rest: Floats, rows: Floats) -> Floats | None:
    """The unit combination of the rows ``at_rest`` that is least correlated with ``rows``."""
    if not at_rest.any():
        return None
    _, sizes, directions = np.linalg.svd(at_rest, full_matrices=False)
    basis = directions[sizes > NEGLIGIBLE * sizes[0]]
    return np.asarray(np.linalg.svd(_unit(rows) @ basis.T)[2][-1] @ basis)


def _in_states(white: StateSpace, rows: Floats) -> StateSpace:
    """The model of the states ``rows @ x``, with what rounding left of each 0 or 1 put right."""
    new = white.transformed(rows, np.asarray(np.linalg.inv(rows), float))
    sizes = np.linalg.norm(rows, axis=1)

    def cleaned(matrix: Floats, terms: Floats) -> Floats:
        slack = NEGLIGIBLE * terms
        is_one = np.abs(matrix - 1) <= np.minimum(slack, NEGLIGIBLE)
        return np.where(is_one, 1.0, np.where(np.abs(matrix) <= slack, 0.0, matrix))

    # Each entry is judged beside its row, and beside the rounding of the change of coordinates.
    rates = (np.abs(new.A) @ sizes).clip(1e-3 * np.abs(white.A).max() * sizes)
    return replace(
        new,
        A=cleaned(new.A, np.outer(rates, 1 / sizes)),
        B=cleaned(new.B, np.outer(sizes, np.linalg.norm(white.B, axis=0))),
        C=cleaned(new.C, np.outer(np.abs(new.C) @ sizes, 1 / sizes)),
    )
