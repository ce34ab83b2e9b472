"""How meshing and verification grow from 1,000 simplices to 10,000."""

import pickle
import tracemalloc
from collections.abc import Callable

import numpy as np

import pwactl
from benchmarks.common import Result, seconds

COUNTS = (1_000, 10_000)
TARGET = "at most 20 times the time, 12 times the memory"

Size = Callable[[np.ndarray], np.ndarray]
Work = Callable[[], object]


def size_for(count: int, mesh_of: Callable[[Size], pwactl.Triangulation]) -> Size:
    """A size that gives about ``count`` simplices. It is graded, or counts would only double."""

    def graded(edge: float) -> Size:
        return lambda points: edge * 2 ** np.sin(points.sum(axis=1))

    edge = 2 / np.sqrt(count)
    for _ in range(6):
        edge *= np.sqrt(len(mesh_of(graded(edge)).simplices) / count)
    return graded(edge)


def meshing(system: pwactl.Plant, count: int) -> tuple[int, Work]:
    """The number of simplices, and the work to time."""
    size = size_for(count, system.triangulate)
    return len(system.triangulate(size).simplices), lambda: system.triangulate(size)


def verification(coarse: pwactl.ClosedLoopCertificate, count: int) -> tuple[int, Work]:
    """The same design on a finer mesh. Each run takes a copy, on which nothing is cached."""

    def refined(size: Size) -> pwactl.Candidate:
        mesh = coarse.mesh.refined(size)
        inputs = coarse.controller(mesh.vertices).clip(*coarse.system.inputs.bounds)
        candidate = pwactl.Candidate(mesh, coarse.lyapunov(mesh.vertices), inputs)
        return pwactl.certify(coarse.system, candidate).candidate

    candidate = refined(size_for(count, lambda size: refined(size).mesh))
    stored = pickle.dumps(candidate)
    return len(candidate.mesh.simplices), lambda: pwactl.verify(coarse.system, pickle.loads(stored))


def peak_bytes(work: Work) -> int:
    """The most memory that Python and numpy hold for the work at one time."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def measure() -> list[Result]:
    """On the paper's example."""
    system = pwactl.load_problem("paper_umax1")
    coarse = pwactl.Synthesizer(system, method="paper", max_simplices=100, progress=False).run()
    results = []
    for job, subject in ((meshing, system), (verification, coarse)):
        (few, small), (many, large) = (job(subject, count) for count in COUNTS)
        time, memory = seconds(large, 5) / seconds(small, 5), peak_bytes(large) / peak_bytes(small)
        growth = f"{time:.1f} times the time, {memory:.1f} times the memory"
        results.append((f"{job.__name__}, {many:,} simplices against {few:,}", growth, TARGET))
    return results
