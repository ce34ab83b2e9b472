"""Designing a tracker in front of a given safety filter, and backing off until one passes."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from itertools import product

import numpy as np

from pwactl._arrays import Floats
from pwactl.control.safety_filter import SafetyFilter
from pwactl.errors import Reason, SynthesisError
from pwactl.plant.command_range import range_with_room, shown_ranges
from pwactl.plant.family import equilibria
from pwactl.plant.values import shown
from pwactl.proof.filter import FilterCertificate
from pwactl.proof.holding import HoldingError
from pwactl.proof.tracker import TrackerCertificate, coarsest_precision, law_near_rest
from pwactl.proof.tracking_law import TrackingLaw
from pwactl.search.holding import find_holding
from pwactl.search.task import Task
from pwactl.search.tracker.arrival import simulated_arrivals
from pwactl.search.tracker.cascade import SPREAD
from pwactl.search.tracker.drafts import Draft, Drafter
from pwactl.search.tracker.model import Model
from pwactl.search.tracker.moves import runs_from, runs_of, standard_moves
from pwactl.search.tracker.rests import Rests
from pwactl.search.tracker.shaping import Shaping
from pwactl.search.tracker.trial import Trial
from pwactl.search.weights import Weights

_DRAFTS = 5  # are tried at most
_GENTLER = (0.0, 0.5, 1.5)  # the logarithms of what the knees and the caps are divided by, in turn
_ROUNDS, _SAMPLES = 20, 30_000  # for the shaping, at an effort of 1
_COARSEST = 0.1  # radians of the loop's fastest motion in one step of the shaping's trials
_BAND = 0.01  # of a command's range, in the shaping: half of what a move is judged by, for margin
_ADVISED_ROOM = 0.02  # of a scaled input: what an advised range leaves behind the filter
_STARTS = 4  # runs from random states, for each softener


def design_tracker(
    filter: FilterCertificate, weights: Weights | None, task: Task
) -> TrackerCertificate:
    """The briskest tracker that is proven to hold, and whose simulated runs arrive.

    ``task`` gives the effort and the time. If some run from the start region is stranded, the next
    gentler design is tried. If that is no cure the filter is the cause, and there is a warning.

    Raises:
        SynthesisError: There is none. It gives the reason of the one that came nearest.
    """
    designs = _trackers(filter, weights, task)
    certificate, stranded = next(designs)
    if not len(stranded):
        return certificate
    if (gentler := next(designs, None)) is not None and not len(gentler[1]):
        return gentler[0]
    warnings.warn(
        f"{len(stranded)} simulated run(s) from the start region did not reach the command, such "
        f"as that from {shown(stranded[0])}. The limits still hold there",
        stacklevel=2,
    )
    return certificate


def _trackers(
    filter: FilterCertificate, weights: Weights | None, task: Task
) -> Iterator[tuple[TrackerCertificate, Floats]]:
    """At least one that holds and whose moves arrive, each with the states that it strands."""
    model = Model.of(Rests.of(filter.system), coarsest_precision(filter))
    drafter = Drafter(model, room_behind(filter, model), weights)
    failures, is_any_good = list[tuple[float, SynthesisError]](), False  # each with its distance
    for _ in range(_DRAFTS):
        try:
            draft = drafter.best()
        except SynthesisError as error:
            failures.append((np.inf, error))
            break
        for law in _laws(draft, filter, task):
            try:
                witness = find_holding(*law_near_rest(filter, law), filter)
            except HoldingError as error:
                unproven = SynthesisError(f"commands: holding fails {error}", Reason.NOT_ROBUST)
                failures.append((np.inf, unproven))
                drafter.back_off(draft)
                break
            proven = TrackerCertificate(filter, law, witness)
            if (miss := _inaccuracy(proven)) is not None:
                failures.append(miss)
                drafter.aim_closer(draft, witness.accuracy)
                break
            try:
                moves, stranded = simulated_arrivals(proven, model, _dwell(draft))
            except SynthesisError as error:
                failures.append((0, error))
            else:
                is_any_good = True
                yield TrackerCertificate(filter, law, witness, moves), stranded
            if is_any_good and not task.has_time():
                return
        else:
            drafter.back_off(draft)
    if not is_any_good:
        raise min(failures, key=lambda failure: failure[0])[1]


def room_within_limits(model: Model) -> Floats:
    """(m,): the least distance of each scaled input from its limits, at any rest point."""
    x, u = np.hsplit(model.rests.points.reshape(-1, len(model.scale)), [model.n])
    normals, bounds = model.plant.limits.input_room(x)
    spare = (bounds - u @ normals.T).min(axis=0)  # for each limit, with all its inputs moving
    shares = spare / (np.abs(normals) @ model.scale[model.n :]).clip(1e-300)
    return np.where(normals != 0, shares[:, None], np.inf).min(axis=0)


def room_behind(filter: FilterCertificate, model: Model) -> Floats:
    """The same, and from the ends of the filter's interval at the states that it may see there."""
    x, u = np.hsplit(model.rests.points.reshape(-1, len(model.scale)), [model.n])
    spare = _spare_input(filter, x, u)
    if (lacks := ~(spare > 0).all(axis=1)).any():
        command = model.rests.commands[lacks.argmax() // len(model.rests.members)]
        raise SynthesisError(
            "commands: the safety filter that was found leaves no room to rest at "
            f"{shown(command)}. {_narrower(filter, model)}, or allow more effort or more bytes",
            Reason.STATE_OUT_OF_REACH,
        )
    return np.minimum(spare.min(axis=0) / model.scale[model.n :], room_within_limits(model))


def _spare_input(filter: FilterCertificate, x: Floats, u: Floats) -> Floats:
    """(k, m): how far inside its interval the filter has ``u`` at ``x``, or -inf off its region."""
    seen = x + np.array(list(product((-1, 1), repeat=x.shape[1])))[:, None] * filter.state_error
    spare = np.minimum(filter.upper(seen) - u, u - filter.lower(seen)).min(axis=0)
    spare[~filter.region.contains(seen).all(axis=0)] = -np.inf
    return spare


def _narrower(filter: FilterCertificate, model: Model) -> str:
    """The advice to narrow the commands, with a range that this ``filter`` leaves room for."""
    plant = model.plant

    def room_at(commands: Floats) -> Floats:
        rest = equilibria(plant, commands[:, None], model.rests.members)
        room, is_found = np.full(rest.room.shape, -np.inf), rest.room > 0
        spare = _spare_input(filter, rest.x[is_found], rest.u[is_found])
        room[is_found] = (spare / model.scale[model.n :]).min(axis=1)
        return room.min(axis=1)

    asked = np.array([plant.commands.lower, plant.commands.upper])
    found = range_with_room(plant, asked, room_at, _ADVISED_ROOM)
    if found is None:
        return "Ask for commands farther from the limits"
    return f"Narrow the range to {shown_ranges(plant, found)}"


def _laws(draft: Draft, filter: FilterCertificate, task: Task) -> Iterator[TrackingLaw]:
    """The law with the best shape that is found, and then ever gentler ones."""
    model, b = draft.cascade.model, len(draft.least_knees)
    rests, sample_time = model.rests, model.plant.loop.sample_time
    # Where the sampling is far faster than the loop, the trials take longer steps.
    poles = np.linalg.eigvals(model.ab[:, : model.n])
    fastest = max(*draft.linear.tuning[:2], *poles.real, *poles.imag)
    period = sample_time * max(math.floor(_COARSEST / (fastest * sample_time)), 1)
    band = np.maximum(_BAND * model.command_spans, draft.forecast.accuracy)
    shaping = Shaping(
        draft.cascade,
        draft.law(np.zeros((b, len(SPREAD))), period),
        SafetyFilter(filter),
        Trial(model, period, band, band, _dwell(draft)),
        runs_of(rests, standard_moves(rests), min(len(rests.members), 2)),
        runs_from(rests, (filter.start_region or filter.region).sample(_STARTS * b)),
        draft.least_knees,
    )
    effort = max(task.effort, 0.25)  # With less, not even one round might end.
    shape = shaping.best_shape(round(_ROUNDS * effort), round(_SAMPLES * effort), task.has_time)
    for gentler in _GENTLER:
        yield draft.law(shape - gentler * np.array([1, 1, 0, 0, 0]), sample_time)


def _dwell(draft: Draft) -> float:
    """About the time in which the linear loop settles."""
    return 2 * draft.linear.figures.duration


def _inaccuracy(certificate: TrackerCertificate) -> tuple[float, SynthesisError] | None:
    """If the plant asks for more accuracy than is proven: by what factor, and the error."""
    if not (missed := certificate.unproven_accuracy()):
        return None
    plant, names = certificate.system, certificate.system.commands.names
    asked = dict(zip(plant.accuracy.names, plant.accuracy.bounds, strict=True))
    name = max(missed, key=lambda name: missed[name] / asked[name])
    if name in names:
        cause = f"It is limited by {certificate.holding.limited_by(names.index(name))}"
    else:
        cause = "It has no command, so that is its distance from the set point"
    return missed[name] / asked[name], SynthesisError(
        f"accuracy: the best design that was found holds {name} to {missed[name]:.3g}, where "
        f"{asked[name]:g} is asked for. {cause}",
        Reason.ACCURACY_OUT_OF_REACH,
    )
