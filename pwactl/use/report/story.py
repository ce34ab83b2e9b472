"""The parts of a report that depend on the kind of design. Each ``of_*.py`` has one kind's."""

from collections.abc import Mapping
from functools import singledispatch
from typing import NamedTuple

from pwactl.proof.base import Certificate
from pwactl.use.markup import Markup, picture, tag
from pwactl.use.plots.files import further_slices

CHART_SIZE = (5.4, 3.9)


class Story(NamedTuple):
    """What a design claims, in a phrase and in a section, its conditions, and what shows it."""

    aim: str
    claim: list[Markup]
    conditions: Mapping[int, str]
    sections: Mapping[str, list[Markup]]
    caveat: str = ""  # for the page's first lines


@singledispatch
def story(certificate: Certificate) -> Story:
    """All that a report says of one kind of design."""
    raise NotImplementedError


@singledispatch
def figures(certificate: Certificate) -> list[tuple[str, str]]:
    """The numbers by which designs of one kind are compared."""
    raise NotImplementedError


def gallery(*images: Markup) -> Markup:
    """Pictures side by side."""
    return tag("div", *images, class_="pictures")


def state_pictures(
    certificate: Certificate, of_each_input: Mapping[str, str], *, flow: bool
) -> list[Markup]:
    """The region, V, the mesh, and the kinds ``of_each_input``, whose captions take its name."""
    system = certificate.system
    size = (5.4, 3.5 if system.n_states == 1 else 5.0)
    flow &= system.n_states <= 2
    images = [
        picture(certificate, "region", "The region in the domain", size, flow=flow),
        picture(certificate, "lyapunov", "The Lyapunov function on the region", size),
        picture(certificate, "mesh", "The controller's simplices", size),
    ]
    images += [
        picture(certificate, kind, caption.format(name), size, component=name)
        for name in system.input_names
        for kind, caption in of_each_input.items()
    ]
    images += [
        picture(certificate, "region", "Another slice of the region", size, states=pair)
        for pair in further_slices(system.n_states)
    ]
    text = "Hatched states are outside the limits."
    if flow:
        text += " Arrows show which way the state moves"
        text += "." if system.is_exact else " for the nominal plant in an ideal loop."
    if system.n_states > 2:
        text += " Each picture is an exact slice through the set point, not a projection."
    if certificate.candidate.outer_level:
        text += " The mesh goes on outside the region, as far as a measurement with an error can."
    return [tag("p", text), gallery(*images)]
