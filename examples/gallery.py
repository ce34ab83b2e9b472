"""Design for each bundled plant in the plane, and draw the regions for docs/guide/gallery.md.

Usage: python examples/gallery.py [FIGURE.png [PLANT ...]]
"""

import math
import sys

import matplotlib.pyplot as plt

import pwactl

COLUMNS = 6


def main(path: str = "gallery.png", *names: str) -> None:
    plants = {name: pwactl.load_problem(name) for name in names or pwactl.example_names()}
    certificates = {}
    for name, plant in plants.items():
        if plant.n_states == 2 and not plant.commands:
            try:
                certificates[name] = pwactl.Synthesizer(plant).run()
            except pwactl.SynthesisError as error:
                print(f"{name}: {error}")

    rows = math.ceil(len(certificates) / COLUMNS)
    figure = plt.figure(figsize=(2 * COLUMNS, 2.1 * rows), layout="constrained")
    for place, (name, certificate) in enumerate(certificates.items(), start=1):
        axes = certificate.plot(ax=figure.add_subplot(rows, COLUMNS, place))
        axes.get_legend().remove()
        axes.set(xticks=[], yticks=[], xlabel="", ylabel="")
        axes.set_title(name, fontsize=10)
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    main(*sys.argv[1:])
