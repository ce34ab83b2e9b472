"""The course of a synthesis. A history comes from a file, so nothing in it is trusted."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from pwactl.errors import InputError
from pwactl.proof.base import Certificate
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.use.plots.style import GREY, plain, series, with_unit

QUANTITIES = {
    "share": "region's share of the domain",
    "decay_rate": "decay rate",
    "simplices": "simplices",
    "cost": "cost",
}
_MOST_MARKED_PHASES = 16


def quantities(certificate: Certificate) -> list[str]:
    """Those that mean something for it. A filter or a tracker claims no decay rate."""
    has_rate = isinstance(certificate, ClosedLoopCertificate)
    return [quantity for quantity in QUANTITIES if has_rate or quantity != "decay_rate"]


def recorded(certificate: Certificate, quantity: str) -> list[tuple[int, str, float]]:
    """The place, the phase and the value of each step at which ``quantity`` is a number."""
    return [
        (place, str(step.get("phase", "")), float(step[quantity]))
        for place, step in enumerate(certificate.history)
        if is_number(step.get(quantity))
    ]


def history(ax: Axes, certificate: Certificate, *, quantity: str = "share") -> None:
    """One quantity at each step, with a marker for each phase."""
    if not isinstance(quantity, str) or quantity not in quantities(certificate):
        raise InputError(f"quantity: expected one of {quantities(certificate)}, got {quantity!r}")
    steps = recorded(certificate, quantity)
    if not steps:
        raise InputError(f"kind 'history': this certificate's history records no {quantity}")
    places, _, values = zip(*steps, strict=True)
    ax.plot(places, values, color=GREY, linewidth=0.8)
    phases = dict.fromkeys(str(step.get("phase", "")) for step in certificate.history)
    for index, phase in enumerate(list(phases)[:_MOST_MARKED_PHASES]):
        if points := [(place, value) for place, name, value in steps if name == phase]:
            look = series(index)
            look.update(linestyle="none", markersize=5, label=plain(phase, 28))
            ax.plot(*zip(*points, strict=True), **look)
    unit = certificate.system.time_unit
    per_time = f"1/{unit}" if unit and quantity == "decay_rate" else None
    ax.set(xlabel="step", ylabel=with_unit(QUANTITIES[quantity], per_time))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if quantity != "cost":
        ax.axhline(0, color=GREY, linewidth=0.6)
    if quantity == "share":
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.grid(color="#e6e6e6", linewidth=0.6)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and abs(value) < 1e100
