"""The exact verifier and the certificate. It calls no solver.

All of it is trusted but ``propose``, whose answers come in through ``verifier.py`` and are checked.
"""
