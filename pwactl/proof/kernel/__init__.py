"""The trusted part of the verifier: arrays, a claim and witnesses in, violations out."""
