"""Gradients and volumes of many simplices at once."""

import numpy as np

from pwactl._arrays import Floats


@np.errstate(all="ignore")
def frames(corners: Floats) -> tuple[Floats, Floats]:
    """The gradient of each corner's weight, (S, n + 1, n), and each simplex's determinant."""
    spans = corners[:, 1:] - corners[:, :1]
    if spans.shape[1] == 2:
        cofactors = spans[:, ::-1, ::-1] * np.array([[1, -1], [-1, 1]])
    elif spans.shape[1] == 3:
        cofactors = np.cross(spans[:, [1, 2, 0]], spans[:, [2, 0, 1]])
    else:
        sizes = np.linalg.det(spans)[:, None, None]
        usable = np.where(np.abs(sizes) > 1e-200, spans, np.eye(spans.shape[1]))
        cofactors = np.linalg.inv(usable).mT * sizes
    determinants = np.einsum("sa,sa->s", cofactors[:, 0], spans[:, 0])
    later = cofactors / determinants[:, None, None]
    return np.concatenate([-np.einsum("ska->sa", later)[:, None], later], axis=1), determinants
