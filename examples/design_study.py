"""What a larger actuator buys, and what speed costs, on the double integrator.

    python examples/design_study.py [FOLDER]

Stop it and start it again: it goes on from the rows that it has.
"""

import sys
from pathlib import Path

import pwactl

LIMITS = (0.25, 0.5, 1, 2)
RATES = (0.05, 0.2, 0.4)
TOLERANCE = 0.05


def plant(input_limit: float) -> pwactl.PWASystem:
    """x'' = u, with position and speed within 1."""
    return pwactl.PWASystem(
        [pwactl.Mode(A=[[0, 1], [0, 0]], B=[[0], [1]])],
        domain=pwactl.Polytope.box([-1, -1], [1, 1]),
        inputs=pwactl.Polytope.box([-input_limit], [input_limit]),
    )


def design(input_limit: float, decay_rate: float) -> pwactl.Synthesizer:
    """One row of the study."""
    return pwactl.Synthesizer(plant(input_limit), decay_rate=decay_rate)


def main(folder: Path) -> None:
    """Sweep both, draw the two trade-offs, and size the actuator for one start."""
    grid = {"input_limit": LIMITS, "decay_rate": RATES}
    table = pwactl.Study(design, grid, folder=folder).run()
    print(table)
    for parameter in grid:
        table.plot(parameter).figure.savefig(folder / f"{parameter}.png")

    found = pwactl.smallest_input_limit(plant(1), [0, 0.8], tolerance=TOLERANCE)
    print(f"Stopping from a speed of 0.8 takes an input of {found.limit:.3f} (in theory, 0.32).")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/design_study"))
