"""The trusted part of the verifier: arrays, a claim and witnesses in, faults out.

Nothing here searches, and nothing here imports what does. ``conditions.check`` is the entry, and
docs/theory/proof.md has the proof. Read in this order:

    claim.py, witnesses.py         what goes in and comes out, and how a witness is checked
    conditions.py                  the conditions
    design.py, topology.py         the simplices that meet the region, their facets and faces
    decrease.py                    the inequality of conditions 4 to 6, and that for a residual
    sampling.py                    the ends of the band, for conditions 6, 7 and 9
    start.py                       the wait for the first input, for condition 8
    allowances.py                  the sizes of the two allowances
    containment.py, polygon.py     condition 3
    moves.py, layers.py, blur.py   moving vertices onto their surfaces, and the layers that are left
    overlap.py, boxes.py           overlap
    arithmetic.py, quotients.py    exact signs, and bounds on ratios
"""
