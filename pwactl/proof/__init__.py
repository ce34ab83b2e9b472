"""Layer 3: the conditions, the exact verifier and the certificate. Calls no solver."""
