"""The hulls as an initializer, which is the default method's own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from pwactl._arrays import finite_array, positive_number
from pwactl.errors import InputError, SynthesisError
from pwactl.geometry.polygon import Polygon
from pwactl.geometry.triangulation import Triangulation
from pwactl.plant.base import Plant, dynamics_of
from pwactl.proof.candidate import Candidate
from pwactl.search.assessment import assess
from pwactl.search.ellipsoid import solve_ellipsoid
from pwactl.search.hulls.affine_sets import AffineSets
from pwactl.search.hulls.curved_sets import CurvedSets
from pwactl.search.hulls.envelope import envelope_design
from pwactl.search.hulls.level_sets import INNER_RATES
from pwactl.search.moving_mesh.problem import GrowthProblem
from pwactl.search.moving_mesh.start import regulator_design
from pwactl.search.parts.initializers import Initializer
from pwactl.search.problem import ScaledProblem
from pwactl.search.scaling import Scaling
from pwactl.search.small_region import lqr_share
from pwactl.search.task import Task

_MOST_TRIES = 8  # to meet a cap on the simplices. By then the effort has fallen twelvefold or more.
# Of what saturated LQR brings home. With four states a moving mesh seldom proves more than this.
_ENOUGH_OF_LQR = 0.6


@dataclass(frozen=True, kw_only=True)
class HullInitializer(Initializer):
    """Nested convex hulls of trajectories: a start that is valid, on a mesh of its own.

    Rates are multiples of the *pole*, the decay rate of the LQR's slowest pole. A run's
    ``decay_rate`` raises any that is lower.

    Args:
        effort: Above 1, more simplices and a larger region. Below 1, fewer.
        inner_rates: The rates of the inner sets, which decide how fast runs settle. Each set adds
            simplices, and one that cannot be reached is left out. By default there are two or
            three, from about 2 down to 0.7.
        outer_rate: The rate of the outermost set, which decides the region. It is below the inner
            rates. More gives a higher decay rate on a smaller region. The default for n states is
            ``(n + 1) / 1000``, and for a nonlinear plant 0.12, or with four states 0.3 unless it
            bends little.
        seed: Of the random choices in growing the sets. Where they end far from the limit, as
            with four states and several modes, another seed may give a larger region.
    """

    effort: float = 1.0
    inner_rates: Sequence[float] | None = None
    outer_rate: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        positive_number(self.effort, "effort")
        if self.inner_rates is not None:
            rates = np.atleast_1d(finite_array(self.inner_rates, "inner_rates"))
            if rates.ndim != 1 or not rates.size or rates.min() <= 0:
                raise InputError(
                    f"inner_rates: expected one or more numbers above 0, got {self.inner_rates!r}"
                )
            object.__setattr__(self, "inner_rates", tuple(rates.tolist()))  # so that it hashes
        if self.outer_rate is not None:
            slowest = min(self.inner_rates or map(min, INNER_RATES.values()))
            if positive_number(self.outer_rate, "outer_rate") >= slowest:
                raise InputError(
                    f"outer_rate: expected less than the slowest of inner_rates, {slowest:g}, "
                    f"got {self.outer_rate!r}"
                )
        if not isinstance(self.seed, Integral) or self.seed < 0:
            raise InputError(f"seed: expected a whole number, 0 or more, got {self.seed!r}")

    def initialize(self, system: Plant, mesh: Triangulation) -> Candidate:
        """The hulls for ``system``, or a small fan where there are none. They need no ``mesh``."""
        task = self.task_for(system)
        task = replace(task, effort=task.effort * self.effort)
        hulls = self._within_the_cap(task) if task.mesh is None and _suits_hulls(system) else None
        if hulls is None:
            return regulator_design(GrowthProblem(task)).handed_on()
        # Hulls have a large fan and thin simplices of high gain, which a moving mesh never sheds.
        task.state.hulls, task.state.hulls_suffice = hulls, _are_near_limit(task, hulls)
        return hulls

    def _within_the_cap(self, task: Task) -> Candidate | None:
        """The design of the hulls, made again with less effort while it has too many simplices."""
        cap, design = task.max_simplices, None
        for _ in range(_MOST_TRIES):
            if (smaller := self._design(task)) is None:
                break
            design, count = smaller, len(smaller.mesh.simplices)
            if cap is None or count <= cap or not task.has_time():
                break
            # The simplices fall more slowly than the effort, so take off 30% at least.
            task = replace(task, effort=task.effort * min(cap / count, 0.7))
        return design

    def _design(self, task: Task) -> Candidate | None:
        """The design for new sets, or None if there are none."""
        problem = ScaledProblem(task.system)
        kind = AffineSets if problem.dynamics.is_affine else CurvedSets
        sets = kind(
            problem, task, inner_rates=self.inner_rates, outer_rate=self.outer_rate, seed=self.seed
        ).build()
        if not sets:
            return None
        with task.stopping_on_interrupt():
            return envelope_design(problem, task, sets, kind.shrink)
        # A first Ctrl-C ended that block. Begin the design again, or all the sets would be lost.
        return envelope_design(problem, task, sets, kind.shrink)


def _suits_hulls(system: Plant) -> bool:
    """Whether hulls can be grown for ``system``, and are worth trying beside a moving mesh."""
    if not system.loop.is_ideal or system.is_disturbed:  # Hulls have no band and no target set.
        return False
    if not dynamics_of(system).is_affine:
        return system.n_states in (3, 4)  # Fewer suit the moving mesh, and more cost too much.
    # At a jump, hulls would have to contract under all the set point's modes at once, and seldom
    # can. In the plane the moving mesh is quick, so they are not tried.
    jumps_at_set_point = len(system.home_modes) > 1 and not system.is_continuous
    return not (system.n_states == 2 and jumps_at_set_point)


def _are_near_limit(task: Task, hulls: Candidate) -> bool:
    """Whether a moving mesh is unlikely to beat these hulls. There are two such cases.

    For one affine model on a convex domain the recoverable set is convex, and hulls converge to it.
    And from four states on, with no jumps, hulls afford far more simplices than a moving mesh does.
    Neither holds if their growth stalled.
    """
    system = task.system
    if task.max_simplices or isinstance(system.domain, Polygon):
        return False
    if not system.limits.rows.in_force.all():  # Hulls keep each mode's limits everywhere.
        return False
    a, b = Scaling.of(system).linearised(system, np.arange(len(system.regions)))
    is_affine = dynamics_of(system).is_affine
    is_linear = is_affine and system.is_continuous and (a == a[0]).all() and (b == b[0]).all()
    converge = is_linear and system.is_exact and task.decay_rate is None
    if not (converge or (system.n_states >= 4 and system.is_continuous)):
        return False
    found = assess(task, hulls)
    if found is None or (is_affine and found.level < 0.99):
        return False
    if task.decay_rate is not None:  # The yardsticks below know no rate.
        return True
    share = found.volume / system.domain.volume
    simulated = None if converge else lqr_share(system.nominal())
    if simulated and share < _ENOUGH_OF_LQR * simulated.share:
        return False
    try:
        # A curved plant need not come near the ellipsoid of its linearisation.
        return share > (0.99 if is_affine else 0.1) * solve_ellipsoid(system).share
    except SynthesisError:
        return False
