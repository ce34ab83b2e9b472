"""The linear law, written as a cascade whose stages can be softened for long moves.

Measure the state from the rest point of its *present* output, and call that e. With the *lead*
r - H x, the linear law is

    u = u_present + N lead - K e.

The states fall into levels: those that the inputs drive, those that these drive, and so on. Adding
up K e from the outermost level inward gives a cascade, such as position, speed and current. Each
partial sum is what one stage asks of the next.

A linear stage asks for more than the stages inside it can take back in time, so a long move would
overshoot. Its softener follows the demand a up to a *knee*, and then only as

    knee (1 + ((a / knee)^power - 1) / power),        up to a cap.

With the power 1/2 that is the speed from which a constant force can brake within the distance a.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from pwactl._arrays import Floats
from pwactl.proof.linear_observer import LinearObserver
from pwactl.proof.tracking_law import TrackingLaw, readings_of
from pwactl.search.tracker.linear import Estimator, law_matrix, on_estimate
from pwactl.search.tracker.model import NEGLIGIBLE, Model

KNOTS = 8  # on each side. Over three decades, the chords are then within 3% of a square root.
_WEAK = 1e-6  # of the strongest, for a coupling between states that makes no level

SPREAD = np.array([1.0, 0.7, 0.3, 0.3, 0.2])
"""How far to look for each entry of a *shape*: the logarithms of factors on the first guesses of
the knee and the cap, the change in the power's logit, and by how much the first two differ between
the two directions."""


@dataclass(frozen=True, eq=False)
class Cascade:
    """b stages in front of m inputs, in a model's scaled units.

    Attributes:
        rows: (b + m, n + w + c + 1), each stage's demand and each input, on (x, d, r, 1).
        coupling: (b + m, b), as in ``TrackingLaw``.
        knees, caps, powers: (b,), a first guess at each softener.
    """

    model: Model
    rows: Floats
    coupling: Floats
    knees: Floats
    caps: Floats
    powers: Floats

    @classmethod
    def of(cls, model: Model, gain: Floats, room: Floats) -> Cascade:
        """For the LQR ``gain`` (m, n), if each input has ``room`` (m,) about its value at rest."""
        (m, n), c, law = gain.shape, len(model.commanded), law_matrix(model, gain)
        x, d, r, one = np.split(np.eye(law.shape[1]), [n, -c - 1, -1])
        lead, by_lead = r - model.commanded @ x, law[:, -c - 1 : -1]
        away = x - model.rest_map[:n] @ np.r_[d, model.commanded @ x, one]
        *outer, innermost = (-gain @ level @ away for level in _levels(model)[::-1])
        outer = [term for term in outer if _reach(term, n).max() > _WEAK * np.abs(gain).max()]
        # A stage can balance a demand until its states, or the input, are at their limits.
        limits = [*(_reach(term, n) for term in outer), _reach(innermost, n) + 2]

        lead_sizes = np.abs(by_lead).clip(1e-300)
        rows, coupling = [lead], np.zeros((c + m * (len(outer) + 1), c + m * len(outer)))
        knees = [(2 * room[:, None] / lead_sizes).min(axis=0)]
        caps = [(limits[0][:, None] / lead_sizes).min(axis=0)]
        inside = [
            np.full(c, len(outer) + (_reach(innermost, n).max() > _WEAK * np.abs(gain).max()))
        ]
        coupling[c:, :c], demand = np.tile(by_lead, (len(outer) + 1, 1)), by_lead @ lead
        for stage, term in enumerate(outer):
            demand, first, later = demand + term, c + m * stage, len(outer) - stage
            coupling[first + m :, first : first + m] = np.tile(np.eye(m), (later, 1))
            rows.append(demand)
            knees.append(2 * room)
            caps.append(limits[stage + 1])
            inside.append(np.full(m, later))
        # Braking k integrators at a constant input leaves a speed of distance^(k / (k + 1)).
        k = np.concatenate(inside)
        powers = np.where(k > 0, k / (k + 1), 0.9)
        return cls(
            model, np.vstack([*rows, law]), coupling, np.hstack(knees), np.hstack(caps), powers
        )

    def softeners(self, shapes: Floats, least_knees: Floats) -> tuple[Floats, Floats]:
        """The knots and the drops, (..., b, k), for ``shapes`` (..., b, 5). See ``SPREAD``."""
        knee, cap, power, knee_skew, cap_skew = np.moveaxis(shapes[..., None, None], -3, 0)
        sides = np.array([[-1.0], [1.0]])
        knee = self.knees[:, None, None] * np.exp(knee + sides * knee_skew)
        knee = np.maximum(knee, least_knees[:, None, None])
        cap = (self.caps[:, None, None] * np.exp(cap + sides * cap_skew) / knee).clip(1.5)
        power = expit(logit(self.powers)[:, None, None] + power).clip(0.2)

        # In knees, the knots run in equal ratios from 1 to where the curve meets the cap.
        knots = (1 + power * (cap - 1)) ** (np.linspace(0, 1, KNOTS) / power)
        slopes = np.diff(knots**power / power) / np.diff(knots)
        drops = -np.diff(slopes, prepend=1, append=0)
        flat = (*knots.shape[:-2], 2 * KNOTS)
        return (sides * knee * knots).reshape(flat), drops.reshape(flat)

    def law(self, observer: Estimator, knots: Floats, drops: Floats) -> TrackingLaw:
        """The whole law, in the plant's units."""
        model, (count, b), q = self.model, self.coupling.shape, len(observer.transition)
        n, state_scale, input_scale = model.n, model.scale[: model.n], model.scale[model.n :]
        s_scale = np.r_[state_scale, np.ones(q - n)][:, None]
        signal_scale = np.r_[np.ones(b), input_scale][:, None]
        gain = signal_scale * on_estimate(_without_dust(self.rows), observer)
        gain[:, :q] /= s_scale.T
        gain[b:count, -1] += model.origin[n:]
        in_plant_units = LinearObserver(
            state_origin=model.origin[:n],
            input_origin=model.origin[n:],
            reading_origin=readings_of(model.plant)(model.origin[:n]),
            output=observer.output / s_scale.T,
            gain=s_scale * observer.gain,
            transition=s_scale * observer.transition / s_scale.T,
            by_input=s_scale * observer.by_input / input_scale,
            by_last_input=np.zeros(observer.by_input.shape),
            drift=s_scale[:, 0] * observer.drift,
        )
        return TrackingLaw(
            observer=in_plant_units,
            command_origin=model.command_origin,
            gain=gain,
            knots=knots,
            drops=drops,
            coupling=signal_scale * self.coupling,
        )


def _levels(model: Model) -> list[Floats]:
    """The orthogonal projections onto the levels of the state, from the inputs outward.

    These are the steps of the controllability staircase. What no input reaches joins the last.
    """
    a, driven = np.split(model.ab, [model.n], axis=1)
    levels, remaining = list[Floats](), np.eye(model.n)
    while remaining.trace() > 0.5:
        directions, sizes, _ = np.linalg.svd(remaining @ driven, full_matrices=False)
        if not (basis := directions[:, sizes > _WEAK * np.abs(driven).max()]).size:
            return [*levels[:-1], levels[-1] + remaining]
        levels.append(basis @ basis.T)
        driven, remaining = a @ basis, remaining - levels[-1]
    return levels


def _reach(rows: Floats, n: int) -> Floats:
    """The most that the n scaled states can add to each of ``rows``."""
    return np.abs(rows[:, :n]).sum(axis=1)


def _without_dust(rows: Floats) -> Floats:
    """``rows``, with 0 where there is only the rounding of their other entries."""
    return np.where(np.abs(rows) > NEGLIGIBLE**2 * np.abs(rows).max(axis=1, keepdims=True), rows, 0)
