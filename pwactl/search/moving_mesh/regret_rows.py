"""The regret of ``search/regret.py`` as a term of a round's objective.

The regret is what the controller costs, under the user's Q and R, above the best one. It is summed
over each simplex's quadrature (Gauss) points, where it is a price times ``r^2``. Here
``r = R^(1/2) (u - t)`` is affine in the table: the best input t follows x with the LQR's gain,
unless it is beyond the limits. The barrier takes such a square as a pair of rows ``|r| <= b`` that
never bind, with the weight ``w = price * b^2``, because

    -w log(b - r) - w log(b + r)  =  w r^2 / b^2  +  a constant  +  terms of higher order.
"""

import math

import numpy as np

from pwactl.search.moving_mesh.barrier import AffineRows
from pwactl.search.moving_mesh.cells import Residuals
from pwactl.search.moving_mesh.design import MeshDesign
from pwactl.search.regret import gauss_points

_ROOM = 10  # b, over the largest r that a round is likely to reach
# The weight of the regret in the fan. It is so large that the controller there is the LQR to about
# 1%. More would keep the fan's corners from moving.
_FAN_WEIGHT = 100.0


def regret_rows(design: MeshDesign, weight: float) -> list[AffineRows]:
    """A block with 2 m rows for each of a simplex's c points, if the user gave weights."""
    if design.problem.weights is None or (regret := Residuals(design).regret) is None:
        return []
    problem, nodes, points = design.problem, design.mesh.simplices, gauss_points(design.problem.n)
    root, gain = np.linalg.cholesky(regret.weights.r).T, regret.weights.regulator.gain
    corners = design.table[nodes]
    x, u, best, allowed = regret.at_gauss_points(design.table, nodes)
    in_fan = (nodes == 0).any(axis=1, keepdims=True)
    follows = in_fan | (allowed == best).all(axis=2)  # where t follows x

    by_point = np.zeros((*best.shape, problem.d))  # (S, c, m, d): dr by the point's own row
    by_point[..., problem.u] = root
    by_point[..., problem.x] = -(root @ gain) * follows[..., None, None]
    normals = by_point[:, :, :, None] * points[:, None, :, None]  # (S, c, m, c, d)
    r = (u - best) @ root.T
    # So at any table, r = normals . corners - offsets.
    offsets = np.einsum("sqmid,sid->sqm", normals, corners) - r

    distances = np.linalg.norm(x, axis=2, keepdims=True)
    bounds = _ROOM * (np.abs(r) + np.linalg.norm(root @ gain) * distances + 1e-6)
    determinants = design.mesh.volumes[:, None] * math.factorial(problem.n)
    weights = np.where(in_fan, _FAN_WEIGHT, weight)
    prices = weights * regret.density[nodes] * determinants
    rows = AffineRows(
        nodes,
        np.hstack([normals, -normals]).reshape(len(nodes), -1, *corners.shape[1:]),
        np.hstack([bounds + offsets, bounds - offsets]).reshape(len(nodes), -1),
        weight=1.0,
    )
    rows.weights = np.tile(prices[..., None] * bounds**2, (1, 2, 1)).reshape(len(nodes), -1)
    return [rows]
