"""Watch the moving mesh grow a region. It draws the figure of docs/theory/moving-mesh.md.

Usage: python examples/moving_mesh.py [FIGURE.png]
"""

import sys

import matplotlib.pyplot as plt

import pwactl


def main(path: str = "moving-mesh.png") -> None:
    system = pwactl.load_problem("pendulum_wall")
    states = list(pwactl.Synthesizer(system, method=[pwactl.GrowRegion()], effort=0.3).steps())
    (left, bottom), (right, top) = system.domain.bounds
    figure, panels = plt.subplots(1, 3, figsize=(9, 3.2), sharey=True, layout="constrained")
    for axes, state in zip(panels, [states[0], states[2], states[-1]], strict=True):
        design, record = state.candidate, state.record
        mesh = (*design.mesh.vertices.T, design.mesh.simplices)
        shading = axes.tripcolor(*mesh, design.lyapunov, shading="gouraud", cmap="Blues_r")
        axes.triplot(*mesh, color="black", linewidth=0.3)
        for normal, offset in system.surfaces:  # The wall is at a fixed angle.
            axes.axvline(offset / normal[0], color="tab:red", linestyle="--", linewidth=1)
        title = f"{record['simplices']} simplices, share {record['share']:.2f}"
        axes.set(xlim=(left, right), ylim=(bottom, top), xlabel="$x_1$", title=title)
    panels[0].set_ylabel("$x_2$")
    figure.colorbar(shading, label="$V$")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
