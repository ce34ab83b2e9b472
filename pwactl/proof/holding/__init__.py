"""The claim that a sampled controller holds each constant command to within an accuracy.

docs/theory/holding.md has the argument. Read the files in this order:

    law.py, witness.py    the controller near rest, and what a search hands to the check
    check.py              the conditions
    setting.py            the plant and its loop, as the check takes them
    linearisation.py      over a box: one linear model, and how far the plant departs from it
    jumps.py              the same, across the borders of modes
    rest.py               where the closed loop can rest
    flow.py, sampled.py   the linear model from one sample to the next
    responses.py          its summed impulse responses
    deviations.py         from those, how far each signal gets from rest
    room.py               whether the limits and the filter leave room for that
    balls.py              the arithmetic
"""

from pwactl.proof.holding.check import Holding, check_holding
from pwactl.proof.holding.law import LinearLaw
from pwactl.proof.holding.setting import HoldingError
from pwactl.proof.holding.witness import HoldingWitness

__all__ = ["Holding", "HoldingError", "HoldingWitness", "LinearLaw", "check_holding"]
