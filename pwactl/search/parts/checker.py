"""``check_part``: trying out a user's initializer, cost, constraint, policy or phase.

A slip in such a part would otherwise show late in a run, or only as a poor result. Each kind has a
*trial*, which calls the part on an LQR design as the search would. It is run twice, and the numbers
that the part gave are compared, to find a part that does not repeat itself.
"""

from __future__ import annotations

import traceback
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from pwactl.errors import InputError, SynthesisError
from pwactl.plant.base import Plant
from pwactl.plant.io.files import load_problem
from pwactl.proof.candidate import Candidate
from pwactl.search.convex_step.step import SDPStep
from pwactl.search.methods.initialize import first_mesh
from pwactl.search.parts.constraints import Constraint, constraint_rows, shortfall
from pwactl.search.parts.costs import Cost, cost_terms
from pwactl.search.parts.fit import fitted, require_kind
from pwactl.search.parts.initializers import Initializer, LQRInitializer
from pwactl.search.parts.linear import normalised
from pwactl.search.parts.refinement import FanRefinement, RefinementPolicy
from pwactl.search.phase import Phase
from pwactl.search.solvers.program import Affine
from pwactl.search.task import Task

_STEPS = 5  # The most that a phase or a constraint is followed for.

# A trial calls a part, raises InputError at a fault, and returns the numbers that the part gave.
_Trial = Callable[[Any, Plant, Candidate], list[np.ndarray]]


def check_part(part: Any, system: Plant | None = None) -> list[str]:
    """What is wrong with a user's part, in sentences. The list is empty if nothing was found.

    The part is called on two meshes, twice on each. It must return the right type and shapes,
    something that the search can use, and the same each time. It must also pickle.

    Args:
        part: An initializer, a cost, a constraint, a refinement policy or a phase.
        system: The plant to try it on. By default it is the paper's example.
    """
    trial = next((one for kind, one in _TRIALS.items() if isinstance(part, kind)), None)
    if trial is None:
        kinds = ", ".join(kind.__name__ for kind in _TRIALS)
        raise InputError(f"part: expected an instance of one of {kinds}, got {part!r}")
    system = load_problem("paper_umax1") if system is None else system
    require_kind(system, Plant, "system")
    coarse = LQRInitializer().initialize(system, first_mesh(system))
    # A second mesh finds a part that assumes one size. The high cap lets any first fan be refined.
    designs = filter(None, [coarse, FanRefinement(max_fan=10_000).refine(system, coarse)])
    faults = [fault for one in designs for fault in _faults(trial, part, system, normalised(one))]
    try:
        cloudpickle.dumps(part)
    except Exception as error:  # Pickling raises whatever the object's contents raise.
        faults.append(f"it does not pickle, so a study cannot send it to a process: {error}")
    return list(dict.fromkeys(faults))


def _faults(trial: _Trial, part: Any, system: Plant, design: Candidate) -> Iterator[str]:
    """What two runs of ``trial`` on ``design`` find wrong with ``part``."""
    try:
        once, again = trial(part, system, design), trial(part, system, design)
    except InputError as error:
        yield str(error)
    except Exception as error:  # The part is the user's code, and any failure of it is a finding.
        place = traceback.extract_tb(error.__traceback__)[-1]
        where = f"{Path(place.filename).name}, line {place.lineno}"
        yield f"it raised {type(error).__name__} in {place.name} ({where}): {error}"
    else:
        if len(once) != len(again) or not all(map(np.array_equal, once, again)):
            yield (
                "it gave two answers to the same question. Seed any random numbers inside the "
                "method, and keep no state of a run on the object"
            )


def _design_numbers(system: Plant, design: Candidate, field: str) -> list[np.ndarray]:
    """The arrays of ``design``. If it does not fit the plant, the error names ``field``."""
    design = fitted(system, design, field)
    return [design.mesh.vertices, design.mesh.simplices, design.lyapunov, design.control]


def _row_numbers(rows: Affine) -> list[np.ndarray]:
    return [rows.matrix.data, rows.matrix.indices, rows.offset]


def _try_initializer(part: Initializer, system: Plant, design: Candidate) -> list[np.ndarray]:
    return _design_numbers(system, part.initialize(system, design.mesh), "initialize")


def _try_cost(part: Cost, system: Plant, design: Candidate) -> list[np.ndarray]:
    linear, squares = cost_terms(part, system, design)
    if not (linear.matrix.data.any() or squares.matrix.data.any()):
        raise InputError("quadratic: every coefficient is 0, so the cost prefers nothing")
    return _row_numbers(linear) + _row_numbers(squares)


def _try_constraint(part: Constraint, system: Plant, design: Candidate) -> list[np.ndarray]:
    """If ``design`` breaks the rows, a few convex steps must at least halve their total excess."""
    rows, _ = constraint_rows([part], system, design)
    first = broken = shortfall([part], system, design)
    for _ in range(_STEPS if first else 0):
        design = SDPStep().apply(system, design, constraints=[part])
        if not (broken := shortfall([part], system, design)):
            break
    if broken > first / 2:
        raise InputError(
            "rows: steps come no nearer to meeting them. Check their signs, and that they allow "
            "V = 0 and the set point's input at the set point, V > 0 elsewhere, and the limits"
        )
    return _row_numbers(rows)


def _try_policy(part: RefinementPolicy, system: Plant, design: Candidate) -> list[np.ndarray]:
    if (finer := part.refine(system, design)) is None:
        return []
    numbers = _design_numbers(system, finer, "refine")
    if len(finer.mesh.simplices) <= len(design.mesh.simplices):
        raise InputError("refine: the mesh is no finer. Return None to stop refining")
    return numbers


def _try_phase(part: Phase, system: Plant, design: Candidate) -> list[np.ndarray]:
    if not (isinstance(part.name, str) and 0 <= part.sacrifice <= 1):
        raise InputError("a phase's name must be text, and its sacrifice a number from 0 to 1")
    steps = part.run(Task(system), design)
    if not isinstance(steps, Iterator):
        raise InputError(f"run: expected it to yield candidates, got {type(steps).__name__}")
    try:
        results = list(islice(steps, _STEPS))
    except SynthesisError:  # A phase may give up.
        return []
    return [numbers for one in results for numbers in _design_numbers(system, one, "run")]


_TRIALS: dict[type, _Trial] = {
    Initializer: _try_initializer,
    Cost: _try_cost,
    Constraint: _try_constraint,
    RefinementPolicy: _try_policy,
    Phase: _try_phase,
}
