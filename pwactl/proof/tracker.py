"""A tracker behind its safety filter, with the proofs of both."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import InputError, VerificationError
from pwactl.plant.base import Plant
from pwactl.plant.signals import Signals
from pwactl.proof.base import Certificate
from pwactl.proof.bounds.plain_limits import PlainLimitTable
from pwactl.proof.bounds.precision import DOUBLE, FLOAT, PRECISIONS, Precision
from pwactl.proof.covered_filter import CoveredFilter
from pwactl.proof.files import Contents
from pwactl.proof.filter import FilterCertificate
from pwactl.proof.holding import Holding, HoldingError, HoldingWitness, LinearLaw, check_holding
from pwactl.proof.holding.balls import product, size, spanning
from pwactl.proof.kernel.arithmetic import Ball
from pwactl.proof.linear_observer import LinearObserver
from pwactl.proof.observer import with_rounded_sums
from pwactl.proof.region import Region
from pwactl.proof.tracking_claim import Move, TrackingClaim
from pwactl.proof.tracking_law import TrackingLaw, readings_of
from pwactl.proof.tracking_near_rest import linear_law
from pwactl.proof.verdict import Verdict, Violation
from pwactl.proof.verifier import restated

HOLDING_CONDITION = 11
"""The number that a verdict gives to a failure of the holding proof."""


class TrackerCertificate(Certificate):
    """A controller that follows commands, and the proof of its limits and its accuracy.

    1. *Limits.* Every motion from ``start_region`` keeps them, for every sequence of commands,
       parameters, delays and noise. That is the claim of its ``filter``.
    2. *Holding.* For each constant command in its range and any constant parameters in theirs, the
       error converges to within ``accuracy`` from the neighbourhood that ``holding`` states.

    Both cover the exported C with its rounding, and need an exact sample time. *Arrival* in that
    neighbourhood from afar is not proven: ``moves`` were simulated. ``Tracker`` runs it.

    Args:
        filter: The safety filter, for a plant with commands.
        law: The tracker.
        witness: What ``find_holding`` gave for ``law_near_rest``.
        moves: Trial moves, to keep with it. They are no part of the proof.

    Attributes:
        holding: The accuracy, its causes, and the neighbourhood.
        precision: The coarsest type of C that is covered. It is ``"float"``, unless the filter
            leaves no room for that.
    """

    filter: FilterCertificate
    law: TrackingLaw
    witness: HoldingWitness
    holding: Holding
    moves: tuple[Move, ...]
    precision: str

    def __init__(
        self,
        filter: FilterCertificate,
        law: TrackingLaw,
        witness: HoldingWitness,
        moves: Sequence[Move] = (),
    ) -> None:
        for name, given, kind in (
            ("filter", filter, FilterCertificate),
            ("law", law, TrackingLaw),
            ("witness", witness, HoldingWitness),
        ):
            if not isinstance(given, kind):
                raise InputError(f"{name}: expected a {kind.__name__}, got {type(given).__name__}")
        self._compose(filter, TrackingClaim(law, witness, tuple(moves)))

    def _prove(self, stated: Contents) -> None:
        if stated.tracking is None:
            raise InputError(
                "this is no tracker: it has no law for commands. load_certificate reads a file of "
                "any kind"
            )
        filter = FilterCertificate.from_contents(replace(stated, tracking=None))
        self._compose(filter, stated.tracking, stated.made_for)

    def _compose(
        self, filter: FilterCertificate, claim: TrackingClaim, made_for: Plant | None = None
    ) -> None:
        """Check holding, and then take over the fields of the ``filter``, which is verified."""
        if vars(self):
            raise AttributeError("a TrackerCertificate cannot change: make a new one")
        _require_plain_data(claim)
        try:
            _require_unclipped(filter.system, made_for)
            precision = coarsest_precision(filter)
            near_rest = law_near_rest(filter, claim.law, precision)
            holding = check_holding(*near_rest, claim.witness, filter)
        except HoldingError as error:
            verdict = _failure(filter, str(error))
            raise VerificationError(f"the design is {verdict}", verdict) from None
        self._store(**filter.__getstate__())
        self._store(_proven=replace(self._proven, tracking=claim))
        self._store(filter=filter, law=claim.law, witness=claim.witness)
        self._store(holding=holding, moves=claim.moves, precision=precision.name)

    @property
    def start_region(self) -> Region | None:
        """The filter's."""
        return self.filter.start_region

    @property
    def accuracy(self) -> dict[str, float]:
        """For each commanded name, the bound on its error once settled."""
        return dict(zip(self.system.commands.names, self.holding.accuracy.tolist(), strict=True))

    def final_errors(self, signals: Signals) -> Floats:
        """For each of the ``signals`` that is commanded, its ``accuracy``.

        For any other, how far it gets from the set point in the boxes that hold the settled runs.
        """
        boxes = np.array([piece.reach[:, : self.system.n_states] for piece in self.witness.pieces])
        offsets = spanning(boxes.swapaxes(0, 1)) - Ball.of(self.system.set_point)
        farthest = size(product(offsets, Ball.of(signals.matrix.T))).max(axis=0)
        return np.array(list(map(self.accuracy.get, signals.names, farthest)))

    def holding_in(self, precision: str) -> Holding:
        """``holding`` for the C in this ``precision``. In ``"double"`` it is also Python's."""
        if precision not in (self.precision, DOUBLE.name):
            covered = " or ".join(map(repr, dict.fromkeys([DOUBLE.name, self.precision])))
            raise InputError(f"precision: expected {covered}, got {precision!r}")
        if precision == self.precision:
            return self.holding
        near_rest = law_near_rest(self.filter, self.law, PRECISIONS[precision])
        try:
            return check_holding(*near_rest, self.witness, self.filter)
        except HoldingError:  # The witness has no room to spare. The claim for float covers double.
            return self.holding

    def verify(self, system: Plant | None = None) -> Verdict:
        """Run both exact checks again, against its own plant or another ``system``."""
        stated = self._contents if system is None else restated(self._contents, system)
        try:
            again = self.from_contents(stated)
        except VerificationError as refusal:
            assert refusal.verdict is not None
            return refusal.verdict
        if (self.precision, again.precision) == (FLOAT.name, DOUBLE.name):
            return _failure(again.filter, "with this plant, the C is covered only in double")
        return again.verdict

    def __repr__(self) -> str:
        held = ", ".join(f"{name} to {bound:.3g}" for name, bound in self.accuracy.items())
        return (
            f"<TrackerCertificate: {self._shares_text}, holds {held}, "
            f"{len(self.modes):,} simplices>"
        )


def law_near_rest(
    filter: FilterCertificate, law: TrackingLaw, precision: Precision | None = None
) -> tuple[Plant, LinearLaw]:
    """The plant and the linear law that the holding proof judges, both with the C's rounding."""
    _require_fit(filter.system, law)
    precision = precision or coarsest_precision(filter)
    margin = _passing_margin(filter, precision)
    return with_rounded_sums(filter.system), linear_law(law, margin, precision)


def coarsest_precision(filter: FilterCertificate) -> Precision:
    """The first of float and double whose rounding the ``filter``'s proof has room for."""
    for precision in FLOAT, DOUBLE:
        with suppress(InputError):
            _passing_margin(filter, precision)
            return precision
    raise HoldingError("the filter's proof leaves no room for the rounding of its lookup")


def _passing_margin(filter: FilterCertificate, precision: Precision) -> Floats:
    """(m,): how far inside the interval and the plain limits the C passes an input unchanged.

    Its table's interval is narrower by the bound on a lookup's error, and the lookup may then err
    by as much. Its limits on one input are rounded inward, and those on several have margins.
    """
    system, limits = filter.system, PlainLimitTable.of(filter.system, precision)
    # The C's limits on single inputs differ from the plant's by this.
    of_box = np.abs(limits.box - system.limits.input_bounds).max(axis=0)
    spans = system.limits.spans[system.n_states :]
    # Moving each input inward by this share of its range clears the margin of a limit on several.
    shares = 2 * limits.margins / (np.abs(limits.normals) @ spans)
    margin = 2 * CoveredFilter(filter, precision).rounding + of_box + shares.max(initial=0) * spans
    return 1.5 * margin  # The extra half covers the rounding of the table's ends and of this sum.


def _failure(filter: FilterCertificate, cause: str) -> Verdict:
    """The verdict on a tracker whose ``filter`` is valid, and whose holding is not proven."""
    place = tuple(filter.system.set_point.tolist())
    fault = Violation(HOLDING_CONDITION, f"holding fails: {cause}", place)
    return Verdict(filter.system, filter.candidate, (fault,), {})


def _require_plain_data(claim: TrackingClaim) -> None:
    """Refuse a subclass. The proof reads only the numbers, and ``Tracker`` would run its code."""
    for name, given, kind in (
        ("law", claim.law, TrackingLaw),
        ("law: observer", claim.law.observer, LinearObserver),
        ("witness", claim.witness, HoldingWitness),
    ):
        if type(given) is not kind:
            raise InputError(
                f"{name}: a proof cannot cover the code of {type(given).__name__}. Give a plain "
                f"{kind.__name__}, whose numbers say all that it does"
            )


def _require_unclipped(plant: Plant, made_for: Plant | None) -> None:
    """A tracker clips each command to the range of the plant that it was ``made_for``."""
    if made_for is None or len(plant.commands) != len(made_for.commands):
        return  # ``_require_fit`` refuses another number of commands.
    own, asked = made_for.commands, plant.commands
    if (asked.lower < own.lower).any() or (asked.upper > own.upper).any():
        raise HoldingError("the tracker clips commands to its own plant's narrower ranges")


def _require_fit(plant: Plant, law: TrackingLaw) -> None:
    observer = law.observer
    if not plant.commands or not plant.loop.sample_time:
        raise InputError("system: a tracker needs a plant with commands and a sample time")
    origins: dict[str, tuple[Floats, int]] = {
        "commands": (law.command_origin, len(plant.commands)),
        "states": (observer.state_origin, plant.n_states),
        "inputs": (observer.input_origin, plant.n_inputs),
        "readings": (observer.reading_origin, len(readings_of(plant))),
    }
    for name, (origin, count) in origins.items():
        if len(origin) != count:
            raise InputError(f"tracker: is for {len(origin)} {name}, and the plant has {count}")
    if not np.isfinite(law.knees).all():
        raise InputError("tracker: knots: each softener needs some on both sides of 0")
    if (np.abs(law.knots) < FLOAT.tiny).any():  # The C tells a knot's side by its sign.
        raise InputError(f"tracker: knots: must be at least {FLOAT.tiny:.1g} from 0")
