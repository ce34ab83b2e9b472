"""The exported C against the online program, and batch evaluation against scipy."""

import tempfile
import time
import timeit
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import daqp
import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay

import pwactl
from benchmarks.common import Result
from benchmarks.native import NativeController
from pwactl.control import min_norm


def seconds(work: Callable[[], object]) -> float:
    """The least processor time of five runs."""
    return min(timeit.repeat(work, timer=time.process_time, repeat=5, number=1))


def c_seconds(certificate: pwactl.ClosedLoopCertificate, states: np.ndarray) -> float:
    """The mean time of a call to the exported controller, compiled with -O2."""
    with tempfile.TemporaryDirectory() as folder:
        pwactl.export_c(certificate, folder)
        controller = NativeController(Path(folder), certificate.system.n_inputs)
        return seconds(lambda: controller(states)) / len(states)


def min_norm_programs(certificate: pwactl.ClosedLoopCertificate, states: np.ndarray) -> list[tuple]:
    """Those that the min-norm law poses at ``states``, as arguments for daqp."""
    controller = pwactl.MinNormController(certificate)
    with mock.patch.object(min_norm, "nearest_feasible", wraps=min_norm.nearest_feasible) as spy:
        for state in states:
            controller(state)
    programs = []
    for call in spy.call_args_list:
        hessian, wanted, rows, bounds = (np.array(part[0]) for part in call.args)
        programs.append((hessian, -hessian @ wanted, rows, bounds))
    return programs


def daqp_seconds(programs: list[tuple]) -> float:
    """The mean time of the bare call to daqp from Python."""
    return seconds(lambda: [daqp.solve(*program) for program in programs]) / len(programs)


def daqp_own_seconds(programs: list[tuple]) -> float:
    """The median time of its set-up and solve by its own clock, which leaves Python out."""
    reports = (daqp.solve(*program)[-1] for program in programs)
    return float(np.median([one["setup_time"] + one["solve_time"] for one in reports]))


def against_daqp(name: str) -> Result:
    """Both controllers of one default certificate, on the same states."""
    certificate = pwactl.Synthesizer(pwactl.load_problem(name)).run()
    states = certificate.region.sample(2000)
    fast = c_seconds(certificate, np.tile(states, (20, 1)))
    slow = daqp_seconds(min_norm_programs(certificate, states))
    measured = f"{slow / fast:.0f} times ({fast * 1e9:.0f} ns against {slow * 1e6:.1f} us)"
    return f"{name}: the C controller, against the bare daqp solve", measured, "20 times faster"


def refined(certificate: pwactl.ClosedLoopCertificate, count: int) -> pwactl.ClosedLoopCertificate:
    """The same design on about ``count`` simplices."""
    mesh = certificate.mesh
    while (missing := count - len(mesh.simplices)) > 0:
        mesh = mesh.refined(np.argsort(-mesh.volumes)[: 1 + min(missing, len(mesh.volumes)) // 4])
    values, inputs = certificate.lyapunov(mesh.vertices), certificate.controller(mesh.vertices)
    return pwactl.certify(certificate.system, pwactl.Candidate(mesh, values, inputs))


def growth() -> Result:
    """The time of a call at three sizes of one design."""
    plant = pwactl.load_problem("double_integrator")
    coarse = pwactl.Synthesizer(plant, method="paper").run()
    states = np.tile(coarse.region.sample(2000), (20, 1))
    designs = [refined(coarse, count) for count in (1000, 10_000, 100_000)]
    times = ", ".join(f"{c_seconds(design, states) * 1e9:.0f}" for design in designs)
    with tempfile.TemporaryDirectory() as folder:
        most = ", ".join(f"{pwactl.export_c(one, folder).operations}" for one in designs)
    what = "a C call at 1,000, 10,000 and 100,000 simplices"
    return what, f"{times} ns, for at most {most} operations", "about logarithmic"


def against_scipy(dimension: int, vertex_count: int) -> Result:
    """One Delaunay mesh and one batch for both. Each makes its tables before the clock starts."""
    random = np.random.default_rng(0)
    delaunay = Delaunay(random.random((vertex_count, dimension)))
    values, points = random.random(vertex_count), random.random((200_000, dimension))
    ours = pwactl.CPAFunction(pwactl.Triangulation(delaunay.points, delaunay.simplices), values)
    theirs = LinearNDInterpolator(delaunay, values)
    ratio = seconds(lambda: ours(points)) / seconds(lambda: theirs(points))
    what = f"batch evaluation on {len(delaunay.simplices):,} simplices in {dimension}-D"
    return f"{what}, against LinearNDInterpolator", f"{ratio:.2f} of the time", "at most 3"


def measure() -> list[Result]:
    """All the rows."""
    batches = [(2, 100), (2, 10_000), (3, 2000), (4, 1000)]
    return [against_daqp("paper_umax1"), growth(), *(against_scipy(*each) for each in batches)]
