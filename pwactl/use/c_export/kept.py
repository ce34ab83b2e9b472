"""The C that sums the states that a controller keeps.

``plant.kept.sums.rounded_sums`` bounds the rounding of this code, so the two change together.
"""

from __future__ import annotations

import numpy as np

from pwactl._arrays import Mask
from pwactl.errors import InputError
from pwactl.plant.base import Plant
from pwactl.proof.bounds.model_error import outer_box
from pwactl.proof.bounds.precision import Precision
from pwactl.use.c_export.source import Section, definitions, digits, filled, scoped


def sent_states(system: Plant) -> list[int]:
    """For each input, the command that it moves and the actuator gets. Empty with no rate limit."""
    moved = {source: state for state, source in system.kept.commands.items()}
    sent = list(range(system.n_states, system.n_states + system.n_inputs)) if moved else []
    while any(place in moved for place in sent):
        sent = [moved.get(place, place) for place in sent]
    return sent


def bits_of(marks: Mask) -> int:
    """``marks`` as a number whose bit i is mark i."""
    return sum(1 << int(index) for index in np.flatnonzero(marks))


def kept_section(system: Plant, precision: Precision, aims_commands: bool) -> Section:
    """``kept_advance``, and with ``aims_commands`` also ``kept_aim``."""
    n, m, kept, period = system.n_states, system.n_inputs, system.kept, system.loop.sample_time
    if not precision.tiny < period < 1 / precision.tiny:
        raise InputError(
            "loop: sample_time: the C keeps an integral or a command by adding to it in each "
            f"sample, so it needs a sample time that a {precision.name} can hold, got {period:g}"
        )
    ends = precision.rounded_towards(outer_box(system)[:, :n], np.array([[-1], [1]]))
    factors = precision.rounded(np.c_[system.set_point, kept.rates[:, :n]])
    arrays = {"kept": np.hstack([ends.T, factors])}
    if commands := kept.commands:
        places = [commands.get(state, 0) for state in range(n)] + sent_states(system)
        arrays["kept_places"] = np.array(places, np.uint8)
    text = filled(
        "kept.c",
        precision,
        states=n,
        inputs=m,
        period=digits(period, precision),
        integral_bits=bits_of(kept.is_kept & ~kept.is_command),
        command_bits=bits_of(kept.is_command),
        has_commands=int(bool(commands)),
        aims_commands=int(aims_commands),
        tables=definitions(arrays, precision),
    )
    operations = len(kept.integrals) * (3 * n + 4) + 5 * len(commands)
    operations += aims_commands * 2 * (m + len(commands))
    return Section(scoped(text), arrays, operations)
