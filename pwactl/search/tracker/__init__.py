"""Designing the tracker of a plant with commands. docs/theory/tracker.md explains the method.

Read the files in this order:

    aim.py                   what the ``Synthesizer`` does before and after it designs the filter
    design.py                the steps below, and backing off when one fails
    rests.py, model.py       where the plant rests, and one linear model for all of that
    linear.py                an LQR and an observer, for a given tuning
    response.py, tuner.py    judging a tuning, and choosing one
    drafts.py                the best tuning that the holding proof is likely to pass
    cascade.py               the linear law as a cascade, with softeners for long moves
    moves.py, trial.py       simulating many moves at once
    shaping.py               shaping the softeners by such trials
    arrival.py               the last simulation, of the proven design
"""
