"""The trusted part of the verifier: arrays, a claim and witnesses in, faults out.

Start at ``conditions.check``. Nothing here searches, and nothing here imports what does.
"""
