"""Checking the derivatives of a round of the moving mesh against central differences."""

import numpy as np
import pytest


def assert_derivatives_match(program, jitter):
    """Those of all rows and of the cost, about ``jitter`` away from the start and its ties."""
    rng = np.random.default_rng(0)
    table = program.table + jitter * rng.normal(size=program.table.shape) * program.free
    step = 1e-10 * rng.normal(size=table.shape) * program.free
    for block in program.blocks:
        counted = block.weights > 0
        change = (block.rows(table + step)[counted] - block.rows(table - step)[counted]) / 2
        predicted = np.einsum("krpd,kpd->kr", block.slopes(table), step[block.nodes])[counted]
        assert np.allclose(change, predicted, rtol=1e-2, atol=1e-3 * np.abs(predicted).mean())
    change = (program.cost(table + step)[0] - program.cost(table - step)[0]) / 2
    assert change == pytest.approx(np.vdot(program.cost(table)[1], step), rel=1e-3)
