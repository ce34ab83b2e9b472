"""The default method: grow the largest region, calm its controller, then lower the user's cost."""

from __future__ import annotations

from pwactl.errors import InputError
from pwactl.plant.base import dynamics_of
from pwactl.search.convex_step.step import SDPStep
from pwactl.search.hulls.initializer import HullInitializer
from pwactl.search.methods.aims import beyond_convex_steps
from pwactl.search.methods.grow_region import GrowRegion
from pwactl.search.methods.held_region import LowerCostInLoop, PolicyIteration
from pwactl.search.methods.initialize import Initialize
from pwactl.search.methods.lower_cost import LowerCost
from pwactl.search.methods.raise_rate import RaiseRate
from pwactl.search.methods.simple_laws import TrySimpleLaws
from pwactl.search.methods.smoothing import SmoothControl
from pwactl.search.parts.quadratic_cost import QuadraticCost
from pwactl.search.phase import Phase
from pwactl.search.task import Task


def default_method(task: Task) -> list[Phase]:
    """The phases of ``method="auto"``. A part of the user's takes the place of one named here."""
    for field, part in ("initializer", task.initializer), ("cost", task.cost):
        if task.controller is not None and part is not None:
            raise InputError(f"{field}: it shapes a controller, and one is given. Drop either")
    if task.filter is not None or beyond_convex_steps(task.system):
        # Convex steps and smoothing would break a filter's interval, and a loop's band.
        before: list[Phase] = [Initialize()] if task.initializer else []
        after: list[Phase] = [LowerCostInLoop()]
    else:
        before = [Initialize(HullInitializer()), RaiseRate(SDPStep(), unless_valid=True)]
        if task.initializer is None and _outgrows_hulls(task):
            before = []
        after = [SmoothControl(), LowerCost(SDPStep(), keep_region=True)]
    if isinstance(task.cost, QuadraticCost) and not task.constraints:
        after = [PolicyIteration()]  # The others would take the controller off the LQR.
    return [*before, GrowRegion(), TrySimpleLaws(), *after]


def _outgrows_hulls(task: Task) -> bool:
    """On a nonlinear plant with three states, the moving mesh gains more by the hulls' time."""
    is_curved = not dynamics_of(task.system).is_affine
    return is_curved and task.system.n_states == 3 and task.mesh is None
