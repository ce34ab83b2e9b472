"""Where the collar lies round a planar region that is not star-shaped.

Each vertex i of the border has its twin at the *offset* d_i. Let an edge from i to j have the
outward normal n and the length l, and let noise reach s = |n| . N across it. The offsets solve

    minimise    sum over the edges of  l (|d_i|^2 + |d_j|^2) / 2  +  b^2 |d_i - d_j|^2 / l
    subject to  n . d_i >= 2 s  and  n . d_j >= 2 s,  for each edge.

The second term makes them turn slowly, over a length b, so that no twin overtakes its neighbour.
"""

from __future__ import annotations

import clarabel
import numpy as np
from scipy import sparse

from pwactl._arrays import Floats
from pwactl.geometry.triangulation import Triangulation
from pwactl.search.moving_mesh.border import border_facets
from pwactl.search.solvers.with_clarabel import minimise

_BENDING = 10.0  # b, in widths of the noise. With less, the twins of short edges cross.


def collar_offsets(mesh: Triangulation, noise: Floats) -> Floats:
    """(N, 2): the offsets, which are 0 off the border. They are twice what the ``noise`` needs."""
    border, edges = np.unique(border_facets(mesh), return_inverse=True)
    unit = noise.max()
    along = np.diff(mesh.vertices[border[edges]], axis=1)[:, 0] / unit
    lengths = np.linalg.norm(along, axis=1)
    normals = along[:, ::-1] * [1, -1] / lengths[:, None]
    # An edge along which all the noise runs still needs some thickness, as it may turn.
    reaches = np.maximum(np.abs(normals) @ noise / unit, 0.1)

    first, second = (sparse.eye_array(len(border), format="csr")[end] for end in edges.T)
    sizes = sparse.diags_array((first + second).T @ lengths / 2)
    bends = (first - second).T @ sparse.diags_array(_BENDING**2 / lengths) @ (first - second)
    across = sparse.block_diag(normals[:, None], format="csr")  # (F, 2 F)
    rows = sparse.vstack([across @ sparse.kron(end, np.eye(2)) for end in (first, second)])
    found = minimise(
        np.zeros(rows.shape[1]),
        -rows,
        np.tile(-2 * reaches, 2),
        [clarabel.NonnegativeConeT(rows.shape[0])],
        quadratic=sparse.kron((sizes + bends) / lengths.sum(), np.eye(2)),
    )
    offsets = np.zeros(mesh.vertices.shape)
    offsets[border] = unit * np.nan_to_num(found.point).reshape(-1, 2)
    return offsets
