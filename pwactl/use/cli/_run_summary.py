"""What ``pwactl simulate`` says of a run."""

import numpy as np

from pwactl.use._tables import one_line
from pwactl.use.coverage import correction_terms
from pwactl.use.simulation import StepResponse, Trajectory
from pwactl.use.simulation.result import named_state
from pwactl.use.tracking_terms import quantity

_EARLY_ENDS = {
    "left_domain": "the state left the domain",
    "no_input": "the controller or the dynamics gave no finite number",
    "stalled": "the integrator stalled",
}


def fault(run: Trajectory) -> str:
    """Why the run failed, if it did."""
    if run.outcome in _EARLY_ENDS:
        state = ", ".join(f"{value:.6g}" for value in run.states[-1])
        return f"{_EARLY_ENDS[run.outcome]} at t = {_time(run, run.times[-1])}, at ({state})"
    if run.input_excess:
        return f"the input passed its limits by {run.input_excess:.3g} of half its range"
    return ""


def summary(run: Trajectory) -> str:
    """How a run that kept its limits ended, and a line on each answer to a step."""
    text = f"The run kept the limits up to t = {_time(run, run.times[-1])}"
    # A filter's commands are wanted inputs, which set no goal.
    text += f", and {_ending(run)}." if run.commands is None or run.commanded else "."
    if (work := run.filtering) is not None:
        if sizes := correction_terms(run.system, np.abs(work.correction).max(axis=0)):
            text += (
                f" The filter acted {work.share:.0%} of the time, by at most {' and '.join(sizes)}."
            )
        else:
            text += " The filter changed nothing."
    return "\n".join([text, *(_response(run, one) for one in run.responses)])


def _ending(run: Trajectory) -> str:
    if run.outcome == "settled":
        return f"settled at t = {_time(run, run.settling_time)}"
    if run.outcome == "in_target":
        return f"was in the target set from t = {_time(run, run.settling_time)}"
    if run.rest_state is not None:
        goal = "its command" if run.commanded else "the set point"
        return f"came to rest away from {goal}, at {named_state(run.system, run.rest_state)}"
    return "had not settled"


def _response(run: Trajectory, one: StepResponse) -> str:
    def size(value: float, digits: int = 3) -> str:
        return quantity(run.system, one.name, f"{value + 0:.{digits}g}")

    if one.rise_time is None:
        verb, what = "recovered", f"holds {size(one.command, 6)}: dip {size(one.dip or 0)}"
    else:
        verb, what = "settled", f"moves to {size(one.command, 6)}: "
        what += f"rise time {_time(run, one.rise_time, 3)}, " * (one.rise_time < np.inf)
        what += f"overshoot {one.overshoot:.1%}"
    ending = f"{verb} after {_time(run, one.settling_time, 3)}"
    if not 0 < one.settling_time < np.inf:
        ending = f"not {verb}" if one.settling_time else f"{verb} at once"
    return one_line(
        f"From t = {_time(run, one.time)}, {one.name} {what}, {ending}, "
        f"final error {size(one.final_error)}."
    )


def _time(run: Trajectory, time: float, digits: int = 4) -> str:
    return one_line(f"{time:.{digits}g} {run.system.time_unit}")
