"""A seeded family of 40 sampled, noisy and uncertain plants with one and two states.

No number of pwactl was tuned on it.
"""

import time
from collections.abc import Iterable, Iterator

import numpy as np

import pwactl

MEMBERS = range(40)
HEADING = ("plant", "seconds", "share", "physical limit", "target", "over the limit")


def plant(seed: int) -> tuple[str, pwactl.Plant]:
    """Its description, and x' = A x + gain B u + load e on the unit box, with time in any unit.

    Every fourth has one state. Half are unstable, and half are sampled ten times more slowly.
    """
    random = np.random.default_rng([2027, seed])
    n, is_unstable, is_slow = 1 if seed % 4 == 0 else 2, seed // 4 % 2, seed // 8 % 2
    a, b, e = random.normal(size=(n, n)), random.normal(size=n), random.normal(size=n)
    pole = random.uniform(0.1, 1) * (1 if is_unstable else -1)
    a += (pole - np.linalg.eigvals(a).real.max()) * np.eye(n)
    speed = 10 ** random.uniform(-2, 3) / np.linalg.norm(np.c_[a, b], 2)
    a, b, e = speed * a, speed * b, speed * np.linalg.norm(b) * e / np.linalg.norm(e)
    period = random.uniform(0.003, 0.015) * 10**is_slow / np.linalg.norm(np.c_[a, b], 2)
    system = pwactl.PWASystem(
        pwactl.Mode(a, [f"({one:.17g})*gain" for one in b], [f"({one:.17g})*load" for one in e]),
        pwactl.Polytope.box([-1] * n, [1] * n),
        "abs(u1) <= 1",
        parameters={"gain": f"1 +- {random.uniform(0.01, 0.1):.3f}", "load": "0 +- 0.02"},
        loop={
            "sample_time": period,
            "delay": period * random.choice([0, 0.5]),
            "measurement_error": 10 ** random.uniform(-3.5, -2, n),
        },
    )
    words = f"{n} state(s)", ("stable", "unstable")[is_unstable], ("fast", "slow")[is_slow]
    return f"seed {seed}: {', '.join(words)}", system


def synthesize(seed: int) -> list[object]:
    """One row. The limit is for the nominal plant in an ideal loop, so none can reach it."""
    (name, system), start = plant(seed), time.process_time()
    try:
        found = pwactl.Synthesizer(system, progress=False).run(explain=False)
    except pwactl.SynthesisError as error:
        return [name, f"{time.process_time() - start:.1f}", error.reason, "", "", np.nan]
    seconds, share = f"{time.process_time() - start:.1f}", found.region.share
    limit = max(pwactl.estimate_recoverable(found).share, share)
    reach = found.target.reach.max() if found.target else 0
    return [name, seconds, f"{share:.3f}", f"{limit:.3f}", f"{reach:.2g}", share / limit]


def with_summary(rows: Iterable[list]) -> Iterator[list]:
    """The rows, the count of refusals, and the median and the worst ratio of the others."""
    ratios, gap = [], [""] * (len(HEADING) - 2)
    for row in rows:
        ratios.append(row[-1])
        yield row
    yield ["refusals", *gap, int(np.isnan(ratios).sum())]
    yield ["median", *gap, float(np.nanmedian(ratios))]
    yield ["worst", *gap, float(np.nanmin(ratios))]
