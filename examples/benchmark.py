"""Measure pwactl's speed, and print it as Markdown.

    python examples/benchmark.py [SECTION ...] [--checker SCRIPT] [--against CHECKOUT]

Both sides of each ratio are measured in this run. Leave the machine otherwise idle.
"""

import argparse
from collections.abc import Iterable, Iterator, Sequence
from importlib import import_module
from pathlib import Path

from benchmarks import calls, filters, loops, noisy, plants, unseen
from benchmarks.common import Result, hardware, markdown, markdown_row

import pwactl

SECTIONS = {
    "step": "the convex step: against the literal LMI, its building, and its growth",
    "mpc": "the default method against explicit MPC (needs the baselines extra)",
    "scaling": "the growth of meshing and verification",
    "checker": "exact verification against --checker",
    "parallel": "a study on two processes",
    "startup": "the time to start",
    "export": "the exported C (needs gcc), and evaluation in Python",
    "calls": "a call of the C within 32 kB, here and on an emulated Cortex-M4 (needs gcc)",
    "plants": "the default method on each bundled plant",
    "winding": "the default method on plants that must swing to come home",
    "loops": "the default method on plants with tolerances and a sampled loop",
    "filters": "the design of safety filters, and the cost of their C",
    "noisy": "the default method on 40 seeded random sampled plants with one and two states",
    "unseen": "the default method on seeded random plants with three and four states",
}
TABLES = ("calls", "plants", "winding", "loops", "filters", "noisy", "unseen")


def ratios(sections: Iterable[str], checker: Path | None) -> Iterator[Result]:
    """The results of each section, as it ends."""
    for name in sections:
        if name == "checker" and checker is None:
            yield "exact verification, over a floating-point check", "skipped: no --checker", ""
        else:
            measure = import_module(f"benchmarks.{name}").measure
            yield from measure(checker) if name == "checker" else measure()


def show(heading: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Print a table row by row."""
    print(f"\n{markdown([heading])}", flush=True)
    for row in rows:
        print(markdown_row(row), flush=True)


def show_tables(sections: Sequence[str], against: Path | None) -> None:
    """Print those of the ``sections`` that are tables of their own."""
    if "calls" in sections:
        show(calls.HEADING, calls.rows(against))
    if "plants" in sections:
        show(plants.HEADING, plants.rows(plants.with_one_set_point()))
    if "winding" in sections:
        show(plants.HEADING, plants.rows(plants.WINDING))
    if "loops" in sections:
        show(loops.HEADING, plants.rows(loops.FILES, loops.synthesize))
    if "filters" in sections:
        show(filters.HEADING, plants.rows(filters.FILES, filters.design))
    for name, family in ("noisy", noisy), ("unseen", unseen):
        if name in sections:
            rows = plants.rows(family.MEMBERS, family.synthesize)
            show(family.HEADING, family.with_summary(rows))


def main(words: Sequence[str] | None = None) -> None:
    """Run the sections that the command line names, or all."""
    parser = argparse.ArgumentParser(
        description="Measure pwactl's speed.",
        epilog="sections:\n" + "\n".join(f"  {name:12} {what}" for name, what in SECTIONS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help="the default is all")
    parser.add_argument(
        "--checker", type=Path, metavar="SCRIPT", help="run as: python SCRIPT PROBLEM CERTIFICATE"
    )
    parser.add_argument(
        "--against", type=Path, metavar="CHECKOUT", help="another pwactl, whose C calls compares"
    )
    arguments = parser.parse_args(words)
    sections = arguments.sections or list(SECTIONS)
    if unknown := [name for name in sections if name not in SECTIONS]:
        parser.error(f"no section {unknown[0]!r}; choose from {', '.join(SECTIONS)}")
    if arguments.checker and not arguments.checker.is_file():
        parser.error(f"--checker: no file {arguments.checker}")
    if arguments.against and not (arguments.against / "pwactl" / "__init__.py").is_file():
        parser.error(f"--against: no package pwactl in {arguments.against}")

    print(f"pwactl {pwactl.__version__} on {hardware()}.")
    if others := [name for name in sections if name not in TABLES]:
        show(("what", "measured", "target"), ratios(others, arguments.checker))
    show_tables(sections, arguments.against)


if __name__ == "__main__":
    main()
