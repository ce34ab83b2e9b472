"""The C of a linear observer. A source may hold several, each under its own name.

``proof/bounds/estimate_error.py`` bounds the rounding of this code, so the two change together.
"""

from __future__ import annotations

import numpy as np

from pwactl.proof.bounds.precision import Precision
from pwactl.proof.linear_observer import LinearObserver
from pwactl.use.c_export.source import Section, definitions, filled, scoped


def observer_section(
    name: str, observer: LinearObserver, precision: Precision, *, has_estimate: bool = True
) -> Section:
    """``<name>_first_prediction``, ``_correct``, ``_predict`` and, if asked for, ``_estimate``."""
    origins = observer.state_origin, observer.input_origin, observer.reading_origin
    (n, m, p), q = map(len, origins), len(observer.drift)
    step = np.c_[observer.transition, observer.by_input, observer.by_last_input, observer.drift]
    tables = {"origin": np.concatenate(origins), "output": observer.output}
    tables |= {"gain": observer.gain, "ahead": step}
    arrays = {f"{name}_{key}": precision.rounded(table) for key, table in tables.items()}
    text = filled(
        "observer.c",
        precision,
        name=name,
        states=n,
        inputs=m,
        readings=p,
        own_states=q,
        has_estimate=int(has_estimate),
        tables=definitions(arrays, precision),
    )
    correct, predict = p * (1 + 4 * q), 2 * m + 2 * q * (q + 2 * m)
    operations = correct + n * has_estimate + predict
    return Section(scoped(text), arrays, operations, stack=(q + 2 * m + p) * precision.size)
