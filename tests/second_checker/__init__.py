"""A second opinion on a certificate, written from the manual and sharing no code with pwactl.

It reads the data of a certificate file, as ``to_dict`` gives them, and looks for a counterexample.

    what                         how
    the mesh, and the limits     signs in fractions on a small mesh; overlap by sampling
    V falls, affine modes        at the corners, in fractions on a small mesh of an exact plant
    V falls, expressions         at the corners and at random points
    V falls while sliding        a linear program finds the worst mix of the modes
    a sampled loop, its start    runs against an opponent who picks the errors and the parameters
    a safety filter              the same, and the opponent picks the input too

It grants a vertex a millionth of the reach beyond a side, and does not see the layer that this
leaves. It takes an observer's bound on trust. So it can refute a claim, but proves none.
"""

from second_checker.conditions import check_conditions
from second_checker.design import Design, Fault
from second_checker.plant import Plant
from second_checker.runs import check_runs

__all__ = ["Fault", "Plant", "checked_share"]


def checked_share(data, controller=None):
    """The region's share of the domain. Raises a ``Fault`` if the claim is found to be false.

    A sampled loop runs under ``controller``, from states (k, n) to inputs (k, m), if one is given.
    """
    plant = Plant(data["system"], data.get("state_error"))
    design = Design(data, plant.set_point)
    check_conditions(plant, design)
    if plant.sample_time + plant.delay > 0 and plant.m:
        check_runs(plant, design, controller)
    return design.volume() / plant.volume()
