"""The exceptions that pwactl raises."""

from __future__ import annotations

from enum import StrEnum
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pwactl.proof.verdict import Verdict


class PwactlError(Exception):
    """The base of every error of pwactl's own."""


class InputError(PwactlError, ValueError):
    """A plant, a file or an option is wrong. The message names the field and the cause."""


class VerificationError(PwactlError, ValueError):
    """A design does not prove its claim. ``verdict`` lists every violation."""

    def __init__(self, message: str, verdict: Verdict | None = None) -> None:
        super().__init__(message)
        self.verdict = verdict


class Reason(StrEnum):
    """Why a synthesis ended with no certificate."""

    NOT_STABILIZABLE = "not_stabilizable"
    NOT_OBSERVABLE = "not_observable"
    SET_POINT_ON_LIMIT = "set_point_on_limit"
    OUTSIDE_THEORY = "outside_theory"
    RATE_OUT_OF_REACH = "rate_out_of_reach"
    STATE_OUT_OF_REACH = "state_out_of_reach"
    ACCURACY_OUT_OF_REACH = "accuracy_out_of_reach"
    CONSTRAINTS_UNMET = "constraints_unmet"
    NOT_ROBUST = "not_robust"
    BUDGET_SPENT = "budget_spent"
    SOLVER_FAILED = "solver_failed"
    INTERRUPTED = "interrupted"


class SynthesisError(PwactlError, RuntimeError):
    """No certificate was found. The message says what to try, and ``reason`` why in one word."""

    def __init__(self, message: str, reason: Reason = Reason.BUDGET_SPENT) -> None:
        super().__init__(message)
        self.reason = reason
