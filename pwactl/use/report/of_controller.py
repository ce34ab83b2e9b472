"""A static controller's report."""

from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.use.report.claim import claim, conditions, controller_figures, percentage
from pwactl.use.report.responses import responses
from pwactl.use.report.story import Story, figures, state_pictures, story

figures.register(controller_figures)


@story.register
def _story(certificate: ClosedLoopCertificate) -> Story:
    goal = "the set point" if certificate.target is None else "a target set about the set point"
    pictures = state_pictures(certificate, {"control": "The input {} on the region"}, flow=True)
    return Story(
        f"bring {percentage(certificate)} of the admissible states to {goal} within the limits",
        claim(certificate),
        conditions(certificate),
        {"The region and V": pictures, "Runs from initial states": responses(certificate)},
    )
