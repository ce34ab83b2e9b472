"""A seeded family of plants with three and four states, on which no number of pwactl was tuned."""

import time
from collections.abc import Iterable, Iterator
from itertools import product

import numpy as np

import pwactl
from benchmarks.plants import peak_megabytes
from pwactl.search.small_region import lqr_share

KINDS = ("three modes", "two inputs", "nonlinear")
# By the number of states. With four, the search was studied on the seeds 0 to 3.
SEEDS = {3: (0, 1), 4: (4, 5)}
MEMBERS = [(n, kind, seed) for n in SEEDS for kind, seed in product(KINDS, SEEDS[n])]
RATIOS = "over the limit", "over LQR"
HEADING = ("plant", "seconds", "peak MB", "simplices", "share", "physical limit", "LQR", *RATIOS)


def plant(n: int, kind: str, seed: int) -> pwactl.Plant:
    """x' = A x + B u + g(x) on the unit box. The least stable pole has a real part near 0.3."""
    random = np.random.default_rng([2026, n, KINDS.index(kind), seed])
    m = 2 if kind == "two inputs" else 1
    a, b = random.normal(size=(n, n)), random.normal(size=(n, m))
    a += (random.uniform(0.1, 0.5) - np.linalg.eigvals(a).real.max()) * np.eye(n)
    limits = [pwactl.Polytope.box([-1] * size, [1] * size) for size in (n, m)]
    if kind == "nonlinear":  # a product of two states, and the curvature of a sine, in each row
        rows = []
        for i in range(n):
            j, k, r = random.integers(1, n + 1, 3)
            linear = " + ".join(f"({a[i, s]:.4f})*x{s + 1}" for s in range(n))
            bend = f"({0.3 * random.normal():.4f})*x{j}*x{k}"
            wave = f"({0.3 * random.normal():.4f})*(sin(2*x{r}) - 2*x{r})"
            rows.append(f"{linear} + ({b[i, 0]:.4f})*u1 + {bend} + {wave}")
        return pwactl.NonlinearSystem(rows, domain=limits[0], inputs=limits[1])
    # g is 0 on a middle slab of x1, and has a kink at each of its sides.
    cuts = random.uniform(0.2, 0.5, 2) * [-1, 1]
    outer = [
        pwactl.Mode(a + np.outer(kink, np.eye(n)[0]), b, -kink * cut)
        for cut, kink in zip(cuts, random.normal(size=(2, n)), strict=True)
    ]
    return pwactl.PWASystem.from_slabs("x1", cuts, [outer[0], pwactl.Mode(a, b), outer[1]], *limits)


def synthesize(member: tuple[int, str, int]) -> list[object]:
    """One row. A plant with no certificate has ratios of 0."""
    name, start = "{} states, {}, seed {}".format(*member), time.process_time()
    try:
        found = pwactl.Synthesizer(plant(*member), progress=False).run()
    except pwactl.SynthesisError as error:
        return [name, *[""] * 3, error.reason, "", "", 0.0, 0.0]
    cost = f"{time.process_time() - start:.1f}", peak_megabytes(), f"{len(found.mesh.simplices):,}"
    share, limit = found.region.share, pwactl.estimate_recoverable(found).share
    shares = [name, *cost, f"{share:.3f}", f"{limit:.3f}"]
    # What saturated LQR brings home in a simulation, which is too long for a stiff plant.
    if not (lqr := lqr_share(found.system)) or not lqr.share:
        return [*shares, "", share / max(limit, share), np.nan]
    return [*shares, f"{lqr.share:.3f}", share / max(limit, share), share / lqr.share]


def with_summary(rows: Iterable[list]) -> Iterator[list]:
    """The rows, and then the median and the worst of their ratios."""
    ratios = []
    for row in rows:
        ratios.append(row[-len(RATIOS) :])
        yield row
    for name, summary in ("median", np.nanmedian), ("worst", np.nanmin):
        yield [name, *[""] * (len(HEADING) - 1 - len(RATIOS)), *summary(ratios, axis=0).tolist()]
