"""The hulls as an initializer, which is the default method's own."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pwactl._arrays import positive_number
from pwactl.errors import SynthesisError
from pwactl.geometry.polygon import Polygon
from pwactl.geometry.triangulation import Triangulation
from pwactl.plant.base import Plant, dynamics_of
from pwactl.proof.candidate import Candidate
from pwactl.search.assessment import assess
from pwactl.search.ellipsoid import solve_ellipsoid
from pwactl.search.hulls.envelope import ContractiveSet, envelope_design
from pwactl.search.hulls.level_sets import LevelSets
from pwactl.search.hulls.settings import HullSettings
from pwactl.search.moving_mesh.problem import GrowthProblem
from pwactl.search.moving_mesh.start import regulator_design
from pwactl.search.parts.initializers import Initializer
from pwactl.search.problem import ScaledProblem
from pwactl.search.scaling import Scaling
from pwactl.search.task import Task

_MANY = 4  # states
_CURVED = 3, 4  # the numbers of states for which a curved plant gets hulls
_STALLED = 0.1  # of its linearisation's largest ellipsoid, which a curved plant need not reach


@dataclass(frozen=True, kw_only=True)
class HullInitializer(Initializer):
    """Nested convex hulls of trajectories: a start that is valid, on a mesh of its own.

    Args:
        effort: Above 1, more simplices and a larger region. Below 1, fewer.
    """

    effort: float = 1.0

    def __post_init__(self) -> None:
        positive_number(self.effort, "effort")

    def initialize(self, system: Plant, mesh: Triangulation) -> Candidate:
        """The hulls for ``system``, or a small fan where there are none. They need no ``mesh``."""
        task = self.task_for(system)
        task = replace(task, effort=task.effort * self.effort)
        hulls = None
        is_plain = system.is_exact and not system.is_disturbed  # Hulls know one model.
        if is_plain and task.mesh is None and (settings := _settings_for(system)):
            hulls = _within_the_cap(task, settings)
        if hulls is None:
            return regulator_design(GrowthProblem(task)).handed_on()
        # Hulls have a large fan and thin simplices of high gain, which a moving mesh never sheds.
        task.state.hulls, task.state.hulls_suffice = hulls, _are_near_limit(task, hulls)
        return hulls


def _settings_for(system: Plant) -> HullSettings | None:
    """None where a moving mesh is better, or for a curved plant with many states.

    It is better in the plane if the plant is curved, or jumps at the set point itself. There the
    hulls would have to contract under all those modes at once, and seldom can.
    """
    if system.n_states == 2 and len(system.home_modes) > 1 and not system.is_continuous:
        return None
    if dynamics_of(system).is_affine:
        return HullSettings()
    return HullSettings().for_curvature(system.n_states) if system.n_states in _CURVED else None


def _within_the_cap(task: Task, settings: HullSettings) -> Candidate | None:
    """The design of the hulls, made again with less effort while it has too many simplices."""
    problem, cap, design = ScaledProblem(task.system), task.max_simplices, None
    for _ in range(settings.retries):
        sets = LevelSets(problem, task, settings).build()
        if not sets or (smaller := _design(problem, task, sets, settings)) is None:
            break
        design, count = smaller, len(smaller.mesh.simplices)
        if cap is None or count <= cap or not task.has_time():
            break
        task = replace(task, effort=task.effort * min(cap / count, settings.retry_effort))
    return design


def _design(
    problem: ScaledProblem, task: Task, sets: list[ContractiveSet], settings: HullSettings
) -> Candidate | None:
    """The design for ``sets``. After a first Ctrl-C it is begun again, or all would be lost."""
    with task.stopping_on_interrupt():
        return envelope_design(problem, task, sets, settings)
    return envelope_design(problem, task, sets, settings)


def _are_near_limit(task: Task, hulls: Candidate) -> bool:
    """Whether a moving mesh is unlikely to beat these hulls. There are two such cases.

    For one affine mode on a convex domain the recoverable set is convex, and hulls converge to it.
    And with many states and no jumps, hulls afford far more simplices than a moving mesh does.
    """
    system = task.system
    if task.max_simplices or isinstance(system.domain, Polygon):
        return False
    if not system.limits.rows.in_force.all():  # Hulls keep each mode's limits everywhere.
        return False
    a, b = Scaling.of(system).linearised(system, np.arange(len(system.regions)))
    is_affine = dynamics_of(system).is_affine
    is_linear = is_affine and system.is_continuous and (a == a[0]).all() and (b == b[0]).all()
    converge = is_linear and task.decay_rate is None
    if not (converge or (system.n_states >= _MANY and system.is_continuous)):
        return False
    # Neither holds if their growth stalled: short of their level, or of the largest ellipsoid.
    found = assess(task, hulls)
    if found is None or (is_affine and found.level < 0.99):
        return False
    if task.decay_rate is not None:
        return True
    try:
        ellipsoid = solve_ellipsoid(system).share * system.domain.volume
        return found.volume > (0.99 if is_affine else _STALLED) * ellipsoid
    except SynthesisError:
        return False
