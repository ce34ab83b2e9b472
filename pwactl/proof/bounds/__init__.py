"""Trusted bounds in doubles, for what is reported of a verified design beyond its verdict.

As in the kernel, nothing here searches, and a witness is checked before it is used.
"""
