"""Why there is no certificate: refusing at once what no search could certify, and in what words.

Each test is a necessary condition near the set point, so none refuses a plant that has a
certificate. A message states what was found, and names no cause beyond that.
"""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import Reason, SynthesisError
from pwactl.plant.base import Plant, dynamics_of
from pwactl.search.scaling import Scaling

_ROUNDING = 1e-12  # In scaled coordinates, where the plant's matrices have a norm of at most 1.
_STIFF = 5.0  # After this many time constants, under 1% of a motion is left.


def diagnose(system: Plant, decay_rate: float | None = None) -> None:
    """Raise SynthesisError if ``system`` can have no certificate, or none at ``decay_rate``."""
    scaling = Scaling.of(system)
    _require_room(system, scaling)
    if system.is_disturbed and (len(system.regions) > 1 or not dynamics_of(system).is_affine):
        return  # Only a target set must be reached, which a jump or a nonlinear term may see to.
    a, b = scaling.linearised(system)
    poles = _fixed_poles(a, b)
    slowest = poles.real.max(initial=-np.inf)
    if slowest > -_ROUNDING / 100:
        raise _immovable(system, scaling, poles[poles.real.argmax()] * scaling.rate)
    _require_both_ways(system, scaling, a, b)
    if decay_rate is not None and decay_rate > -slowest * scaling.rate * (1 + 1e-9):
        raise SynthesisError(
            f"the decay rate {decay_rate:g} is out of reach: the plant has a pole with real part "
            f"{slowest * scaling.rate:.6g} that no input moves. Ask for a rate below "
            f"{-slowest * scaling.rate:.6g}",
            Reason.RATE_OUT_OF_REACH,
        )


def require_stable_loop(system: Plant, gain: Floats, decay_rate: float | None) -> None:
    """Raise SynthesisError if ``gain`` leaves a pole too slow, inside the set point's one mode."""
    scaling = Scaling.of(system)
    a, b = scaling.linearised(system)
    push = b[0] @ (gain * scaling.state / scaling.input[:, None])
    slowest, flipped = (np.linalg.eigvals(a[0] + sign * push).real.max() for sign in (1, -1))
    if len(a) > 1 or slowest * scaling.rate < -(decay_rate or 0):
        return
    hint = ""
    if flipped < 0 <= slowest:
        hint = " The law is u = set_input + gain (x - set_point): try the opposite sign."
    demand = f", too slow for the decay rate {decay_rate:g}" if slowest < 0 else ""
    raise SynthesisError(
        f"this gain leaves a pole with real part {slowest * scaling.rate:.4g} at the set point"
        f"{demand}.{hint} Change the gain, or let pwactl design one",
        Reason.NOT_STABILIZABLE if slowest >= 0 else Reason.RATE_OUT_OF_REACH,
    )


def _require_room(system: Plant, scaling: Scaling) -> None:
    """The set point has the domain all around it."""
    directions = np.vstack([np.eye(system.n_states), -np.eye(system.n_states)])
    if system.n_states == 2:  # The axes alone miss the inward corner of a polygon.
        angles = np.linspace(0, 2 * np.pi, 360, endpoint=False)
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
    steps = np.maximum(_ROUNDING * scaling.state, 4 * np.spacing(np.abs(system.set_point)))
    if not np.all(system.domain.contains(system.set_point + directions * steps)):
        raise SynthesisError(
            "the set point lies on a state limit, so no region can surround it. Widen the domain "
            "or move the set point inside",
            Reason.SET_POINT_ON_LIMIT,
        )


def _fixed_poles(a: Floats, b: Floats) -> np.ndarray:
    """The poles of the motion that neither the input nor a switch between these modes affects.

    ``a`` is (modes, n, n) and ``b`` is (modes, n, m). It is the staircase test of
    controllability, with the differences ``A_i - A_0`` as further inputs. The columns of ``free``
    span what has not been reached, and ``drive`` is A times the directions that were reached last.
    """
    inputs = np.hstack(list(b))
    lengths = np.linalg.norm(inputs, axis=0)
    drive = np.hstack([inputs / np.where(lengths > 0, lengths, 1), *(a - a[0])])
    free = np.eye(a.shape[1])
    while free.size and drive.size:
        basis, sizes, _ = np.linalg.svd(free.T @ drive)
        reached = int((sizes > _ROUNDING).sum())
        drive, free = a[0] @ free @ basis[:, :reached], free @ basis[:, reached:]
    return np.linalg.eigvals(free.T @ a[0] @ free)


def _immovable(system: Plant, scaling: Scaling, pole: complex) -> SynthesisError:
    """The error for a ``pole`` that no input moves, and that is not in the left half-plane."""
    real = pole.real if abs(pole.real) > _ROUNDING * scaling.rate else 0.0
    place = f"{real:.4g}" + (f" ± {abs(pole.imag):.4g}i" if pole.imag else "")
    is_affine = dynamics_of(system).is_affine
    if not real and not is_affine:  # Terms of higher order decide, as in x' = -x^3 and x' = x^3.
        unmoved = ", which no input moves" if system.n_inputs else ""
        return SynthesisError(
            f"the linearisation at the set point has a pole at {place}{unmoved}. The plant may be "
            "stable there, but not exponentially, which is what a certificate needs. Model any "
            "linear damping that it has, or choose another set point",
            Reason.OUTSIDE_THEORY,
        )
    if not system.n_inputs:
        return SynthesisError(
            f"the plant is not stabilizable: it has no input, and a pole at {place} at the set "
            "point. Check the model, or give it an input",
            Reason.NOT_STABILIZABLE,
        )
    each_a, each_b = scaling.linearised(system, np.arange(len(system.regions)))
    fixed_at_home = _fixed_poles(*scaling.linearised(system))
    for a, b in zip(each_a, each_b, strict=True):
        fixed = _fixed_poles(a[None], b[None])
        if len(fixed) < len(fixed_at_home) and (fixed.real < -_ROUNDING).all():
            return SynthesisError(
                f"no input moves the pole at {place} in the set point's mode, though in another "
                "mode the input reaches more, as it does outside a backlash gap or a dead zone. "
                "States in such a gap cannot be brought to rest at the set point, so the theory "
                "excludes it. Move the set point out of the gap, as a preload does, or give the "
                "gap a small slope",
                Reason.OUTSIDE_THEORY,
            )
    subject = "the plant" if is_affine else "the plant's linearisation"
    return SynthesisError(
        f"{subject} is not stabilizable at the set point: no input moves its pole at {place}. "
        "Check B, add an actuator, or choose another set point",
        Reason.NOT_STABILIZABLE,
    )


def _require_both_ways(system: Plant, scaling: Scaling, a: Floats, b: Floats) -> None:
    """The limits let the input push both ways on each real pole that is not stable.

    For a left eigenvector w of the pole s, ``(w . x)' = s (w . x) + w . B u``. If ``w . B u`` has
    one sign over the admissible inputs, the states on one side never come back.
    """
    if system.inputs is None or not _input_on_limit(system) or not (a == a[0]).all():
        return
    poles, covectors = np.linalg.eig(a[0].T)
    corners = scaling.scale_inputs(system.inputs.vertices)
    for k in np.flatnonzero((poles.imag == 0) & (poles.real >= 0)):
        pushes = covectors[:, k].real @ b @ corners.T
        if min(pushes.max(), -pushes.min()) <= _ROUNDING * np.abs(pushes).max():
            raise SynthesisError(
                "the input that holds the set point lies on an input limit, so the controller can "
                f"push only one way on the pole at {poles[k].real * scaling.rate:.4g}. Widen the "
                "limits, or choose a set point that needs less input",
                Reason.SET_POINT_ON_LIMIT,
            )


def _input_on_limit(system: Plant) -> bool:
    """Whether the input that holds the set point is at a limit. A stable plant may not mind."""
    limits = Scaling.of(system).input_limits(system).of_modes(system.home_modes)
    return bool((limits.bounds <= _ROUNDING).any())


def too_fast_for_sampling(system: Plant) -> str | None:
    """Words for a stable pole that dies out within one sample, if the plant has one.

    The proof does not know that an input is held, so such a pole must follow every change that the
    band allows. With feedback, that can cost the whole region.
    """
    scaling = Scaling.of(system)
    fastest = np.linalg.eigvals(scaling.linearised(system)[0]).real.min() * scaling.rate
    if (lags := -fastest * system.loop.age) < _STIFF:
        return None
    return f"the pole at {fastest:.3g}, whose time constant is 1/{lags:.0f} of a sample's age"


def known_of_the_set_point(system: Plant) -> str:
    """A sentence on what is known of a plant that passed ``diagnose``, for when a search fails."""
    if _input_on_limit(system):
        return (
            "The input that holds the set point lies on a limit, so wider limits would give the "
            "controller more to work with."
        )
    if stiffness := too_fast_for_sampling(system):
        return f"Its model may need to do without {stiffness}."
    if not system.is_exact:
        return "The plant's ranges and loop are part of what must be proven."
    if len(system.home_modes) > 1:
        return (
            f"At the set point {len(system.home_modes)} modes meet, and there pwactl has no test "
            "of whether a certificate exists."
        )
    verdict = "stabilizable" if system.n_inputs else "stable"
    return f"The plant's linearisation at the set point is {verdict}."
