"""The table of a safety filter's C, such that the filter's own proof covers its rounding.

For an argument z a lookup returns ``columns(z') + e`` (docs/theory/rounding.md).

- The shift from z to z' is one more error in the state, which ``state_error`` must allow for.
- The table's interval is narrower than the proven one by the bound on e. So whatever the C passes
  lies in the proven interval at z'.
- The test of the first state is raised by that bound too.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.geometry.cached import Cached
from pwactl.plant.base import Plant
from pwactl.proof.bounds.precision import Precision
from pwactl.proof.bounds.table import MeshTable
from pwactl.proof.filter import FilterCertificate
from pwactl.proof.filtered_loop import known_error

# In bounds on e, between the anchor and each end. One is for the table's end, one for its rounding,
# and one for the anchor's, so that the C's anchor lies in the C's interval.
LEAST_LEEWAY = 3
_NEVER = 1.0  # a test of the first state that no state passes


class CoveredFilter(Cached):
    """What the C of ``certificate`` tabulates in this ``precision``.

    Attributes:
        table: Its origin is the filter's centre. Its columns are the m lower ends, the m upper
            ends, the test of the first state, and the anchor's m inputs if ``has_anchor``. A start
            is proven where the lookup is in the region and the test is below 0.
        has_anchor: Whether the plain limits are no box, so that clipping does not keep them.
        is_proven: Whether the loop has a sample time or a delay. No computer closes any other.
        rounding: (m,), the bound on e.

    Raises:
        InputError: The loop has such a time, and the certificate leaves no room for the rounding.
    """

    certificate: FilterCertificate
    table: MeshTable
    has_anchor: bool
    is_proven: bool
    rounding: Floats

    def __init__(self, certificate: FilterCertificate, precision: Precision) -> None:
        system, level = certificate.system, certificate.level
        lower, upper = certificate.lower.values, certificate.upper.values
        anchor, outer = certificate.anchor.values, certificate.candidate.outer_level or level
        sizes = np.maximum(np.abs(lower), np.abs(upper))
        table = MeshTable(
            certificate.mesh, certificate.centre, certificate.lyapunov.values, level, outer, sizes
        )
        error, is_proven = table.value_error(precision), bool(system.loop.age)
        if is_proven:
            _require_room(certificate, table.shift(precision), error, precision)
        columns = [
            np.minimum(np.nextafter(lower + error, np.inf), anchor),
            np.maximum(np.nextafter(upper - error, -np.inf), anchor),
            _start_test(certificate, table, precision),
        ]
        columns += [anchor] if (has_anchor := not system.limits.are_a_box) else []
        self._store(certificate=certificate, table=replace(table, columns=np.hstack(columns)))
        self._store(has_anchor=has_anchor, is_proven=is_proven, rounding=error)


def column_count(system: Plant) -> int:
    """How many columns the table has beside V."""
    return (2 if system.limits.are_a_box else 3) * system.n_inputs + 1


def _require_room(
    certificate: FilterCertificate, shift: Floats, error: Floats, precision: Precision
) -> None:
    needed = np.nextafter(known_error(certificate.system, certificate.observer) + shift, np.inf)
    anchor = certificate.anchor.values
    leeway = np.minimum(anchor - certificate.lower.values, certificate.upper.values - anchor)
    if (needed > certificate.state_error).any():
        cause = f"with its rounding the state may be off by {needed.tolist()}, over state_error"
    elif (leeway < 1.001 * LEAST_LEEWAY * error).any():
        cause = f"the control is within {(LEAST_LEEWAY * error).tolist()} of an end of its interval"
    else:
        return
    raise InputError(
        f"precision: the proof does not cover this filter in {precision.name}: {cause}. "
        "Synthesizer leaves room for float, unless a state or an input is far from 0 beside its "
        "range"
    )


def _start_test(certificate: FilterCertificate, table: MeshTable, precision: Precision) -> Floats:
    """(N, 1): ``(S + d) / level - 1``, with the start region's level, raised by its rounding.

    The C's lookup may take a state on the region's very border for one inside. There the test is
    at least 0, so it still refuses it.
    """
    region, function = certificate.measured_start_region, certificate.measured_start
    if region is None or function is None:
        return np.full((len(table.lyapunov), 1), _NEVER)
    test = (function.values[:, None] - region.level) / region.level
    in_region = np.zeros(len(test), bool)
    in_region[certificate.mesh.simplices[certificate.region_simplices]] = True
    test[~in_region] = _NEVER  # S is not checked in the collar.
    return test + 2 * replace(table, columns=test).value_error(precision)
