"""Integral action removes a buck converter's offset after a load step.

    python examples/buck_integral.py [FOLDER]

Both controllers are designed for a load of 2.5 ohm, and run from the set point with 2 ohm. The
certificates concern the design load, so what follows the step is simulated and not proven.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import pwactl

INDUCTANCE, CAPACITANCE, SUPPLY, VOLTAGE = 100e-6, 47e-6, 12.0, 5.0
DESIGN_LOAD, STEPPED_LOAD = 2.5, 2.0


def converter(load: float) -> pwactl.PWASystem:
    """The averaged converter, at the current and duty that hold its voltage under ``load``."""
    A = [[0, -1 / INDUCTANCE], [1 / CAPACITANCE, -1 / (load * CAPACITANCE)]]
    return pwactl.PWASystem(
        [pwactl.Mode(A, B=[SUPPLY / INDUCTANCE, 0])],
        domain=["0 <= current <= 4", "0 <= voltage <= 8"],
        inputs="0 <= duty <= 1",
        state_names=["current", "voltage"],
        state_units=["A", "V"],
        input_names=["duty"],
        time_unit="s",
    ).with_set_point({"voltage": VOLTAGE})


def load_step(integral: bool) -> pwactl.Trajectory:
    """Design for one load, and run with the other."""
    designed, stepped = converter(DESIGN_LOAD), converter(STEPPED_LOAD)
    if integral:
        designed = designed.with_integral_action("voltage", limit=1e-3)
        stepped = stepped.with_integral_action("voltage", limit=1e-3)
    certificate = pwactl.Synthesizer(designed).run()
    return pwactl.simulate(certificate, designed.set_point, until=3e-3, system=stepped)


def main(folder: Path) -> dict[str, float]:
    """Draw both responses, and return each one's final error in volts."""
    figure = Figure(figsize=(6, 3.5), layout="constrained")
    ax = figure.subplots()
    ax.axhline(VOLTAGE, color="grey", linewidth=0.8)
    offsets = {}
    for label, integral, dashes in ("plain", False, "--"), ("integral action", True, "-"):
        run = load_step(integral)
        times = np.linspace(0, run.times[-1], 600)
        ax.plot(1e3 * times, run.at(times)[:, 1], dashes, label=label)
        offsets[label] = float(run.states[-1, 1] - VOLTAGE)
        print(f"{label}: {1e3 * offsets[label]:+.2f} mV after {1e3 * run.times[-1]:g} ms")
    ax.set(xlabel="time [ms]", ylabel="voltage [V]")
    ax.set_title(f"Load step from {DESIGN_LOAD:g} to {STEPPED_LOAD:g} ohm")
    ax.legend()
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "buck_integral.png", dpi=150)
    return offsets


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out"))
