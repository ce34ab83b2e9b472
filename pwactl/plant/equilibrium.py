"""Whether the set point is an equilibrium, and what to do if it is not."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.plant.schema import mode_label
from pwactl.plant.values import shown

if TYPE_CHECKING:
    from pwactl.plant.pwa import PWASystem

RESIDUAL = 1e-9
"""The share of the summed magnitudes of its terms up to which a velocity counts as zero."""
_ROUNDING = 5e-3


def _at_rest(system: PWASystem, x: Floats, u: Floats) -> np.ndarray:
    """For each home mode. Of the inputs only ``u`` counts, as a controller may use no other."""
    home = list(system.home_modes)
    A, B, e = system.A[home], system.B[home], system.e[home]
    terms = np.abs(A) @ np.abs(system.domain.bounds).max(0) + np.abs(B) @ np.abs(u) + np.abs(e)
    return (np.abs(A @ x + B @ u + e) <= RESIDUAL * terms).all(1)


def _spans(system: PWASystem) -> Floats:
    inputs = np.zeros(0) if system.inputs is None else np.ptp(system.inputs.bounds, axis=0)
    return np.r_[system.extent, inputs]


def _nearest(system: PWASystem, free: np.ndarray) -> Floats | None:
    """The nearest (x, u) at rest under all home modes that differs only in the ``free`` entries."""
    home, spans = list(system.home_modes), _spans(system)
    rows = np.concatenate(np.concatenate([system.A, system.B], 2)[home])
    point = np.r_[system.set_point, system.set_input]
    size = (np.abs(rows) @ spans).clip(1e-300)
    with np.errstate(all="ignore"):
        residual = (rows @ point + system.e[home].ravel()) / size
        scaled = (rows * spans / size[:, None])[:, free]
        if not (np.isfinite(residual).all() and np.isfinite(scaled).all()):
            return None
        point[free] -= np.linalg.lstsq(scaled, residual, rcond=1e-13)[0] * spans[free]
        point[free & (np.abs(point) < 1e-14 * spans)] = 0
        return point if _at_rest(system, *np.split(point, [system.n_states])).all() else None


def _advice(system: PWASystem, velocities: Floats) -> str:
    n, spans = system.n_states, _spans(system)
    given = np.r_[system.set_point, system.set_input]
    is_input = np.arange(len(given)) >= n
    for free in (is_input, given != 0, np.ones_like(is_input)):
        point = _nearest(system, free)
        if point is not None and (np.abs(point - given) <= _ROUNDING * spans).all():
            x, u = point[:n].tolist(), point[n:].tolist()
            where = f"x = {x}, u = {u}" if u else f"x = {x}"
            return f"Rounding may be to blame: the nearest equilibrium is {where}"
    if (point := _nearest(system, is_input)) is not None:
        return f"The input that holds this state is u = {point[n:].tolist()}"
    if np.ptp(velocities, axis=0).any():
        return (
            "The dynamics jump at the set point. If its digits or those of e are rounded, give "
            "them in full. If the jump is real, as with dry friction at rest or a relay, the "
            "theory excludes it: replace it by a steep slope in a thin middle mode, or choose a "
            "set point off the switching surface (see 'Plants that the theory excludes' in "
            "docs/plants.md)"
        )
    return "No input holds this state: check A and e, or give the set point that you mean"


def require_equilibrium(system: PWASystem) -> None:
    """Refuse a set point at which some mode that holds it moves."""
    x, u, home = system.set_point, system.set_input, system.home_modes
    for place in np.flatnonzero(~_at_rest(system, x, u)):
        velocities, index = system.velocity(x, u, home), home[place]
        where = f"x = {shown(x)}, u = {shown(u)}" if len(u) else f"x = {shown(x)}"
        raise InputError(
            f"the set point {where} is no equilibrium of "
            f"{mode_label(index, system.modes[index].name)}: the residual A x + B u + e is "
            f"{shown(velocities[place], 3)}. {_advice(system, velocities)}"
        )
