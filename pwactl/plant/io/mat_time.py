"""Whether the model of a MAT file is in continuous or in discrete time."""

import numpy as np

from pwactl.errors import InputError
from pwactl.plant.io import mpt
from pwactl.plant.io.keys import SAMPLE_TIMES, folded
from pwactl.plant.io.mat_model import Layout, matrix
from pwactl.plant.values import naming, one_number

_IF_CONTINUOUS = "If it is a differential equation, give --continuous (continuous=True)"


def sample_time_of(layout: Layout, is_struct: bool, discrete: bool) -> float:
    """The model's sample time, or 0 in continuous time. A file that leaves it open is refused.

    A struct's field Ts is the model's. Any other might be a controller's, and counts only if the
    user says that the model is ``discrete``.
    """
    model = layout.model
    fields = [field for field in model.fields if folded(field) in SAMPLE_TIMES and model.has(field)]
    if not fields and isinstance(layout, mpt.SysStruct):
        raise InputError(
            "has fields of an MPT sysStruct, and no Ts. MPT takes such a model in discrete time: "
            f"give it its Ts. {_IF_CONTINUOUS}"
        )
    times = set()
    for field in fields:
        value = model.fields[field]
        if np.array_equal(value, [[0]]):
            continue
        if not (discrete or (is_struct and field == "Ts" and isinstance(value, np.ndarray))):
            raise InputError(
                f"holds {field}, which may be the sample time of a discrete-time model. If so, "
                f"give --discrete (discrete=True). {_IF_CONTINUOUS}"
            )
        with naming(field):
            times.add(time := one_number(matrix(value)))
            if time < 0:
                raise InputError("leaves the sample time of a discrete-time model open: give it")
    if len(times) > 1 or (discrete and not times):
        raise InputError(f"expected one sample time, such as Ts, and holds {len(times)}")
    return max(times, default=0.0)
