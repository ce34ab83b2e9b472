"""Short sums that round alike for a point alone and in any batch.

``@``, ``sum`` and ``einsum`` choose their order of addition, and whether to fuse a product into it,
by the arrays' shapes and strides. These add the terms one by one, from the first.
"""

import numpy as np

from pwactl._arrays import Floats


def total(terms: Floats) -> Floats:
    """The sum over the last axis."""
    if not terms.shape[-1]:
        return np.zeros(terms.shape[:-1])
    result = terms[..., 0]
    for index in range(1, terms.shape[-1]):
        result = result + terms[..., index]
    return result


def dot(left: Floats, right: Floats) -> Floats:
    """The dot product over the last axis. The other axes broadcast."""
    return total(left * right)


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Matrices (..., a, b) times vectors (..., b), as (..., a)."""
    return dot(matrices, vectors[..., None, :])
