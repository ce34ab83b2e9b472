"""What a verified certificate proves, and no more: for ``pwactl verify``, which needs no solver."""

from __future__ import annotations

from functools import singledispatch
from typing import Any

from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.proof.filter import FilterCertificate
from pwactl.proof.tracker import TrackerCertificate
from pwactl.use._tables import labelled
from pwactl.use.coverage import FILTER_CLAIM, bound_terms, coverage, estimation, start
from pwactl.use.tracking_terms import three_claims


@singledispatch
def proven_text(certificate: object) -> list[str]:
    """The claim and what it covers, as lines for a terminal."""
    raise NotImplementedError


@proven_text.register
def _controller_text(certificate: ClosedLoopCertificate) -> list[str]:
    rate, level = certificate.decay_rate, certificate.level
    heading = [f"V falls at the rate {rate:.6g} or faster in the region V < {level:.6g}"]
    lines = [*coverage(certificate.system), *start(certificate)]
    if (target := certificate.target) is not None:
        target_level = certificate.target_level
        heading.append(f"until it is in the target set V <= {target_level:.6g}, where it stays")
        lines.insert(0, ("target set", ", ".join(bound_terms(target))))
    return [*heading, *(labelled(*line) for line in lines)]


@proven_text.register
def _filter_text(certificate: FilterCertificate) -> list[str]:
    lines = [
        ("filter", f"{FILTER_CLAIM}, in the region V < {certificate.level:.6g}"),
        *estimation(certificate),
        *coverage(certificate.system),
        *start(certificate),
    ]
    return [labelled(*line) for line in lines]


@proven_text.register
def _tracker_text(certificate: TrackerCertificate) -> list[str]:
    lines = [
        *three_claims(certificate),
        *estimation(certificate.filter),
        *coverage(certificate.system),
        *start(certificate),
    ]
    return ["so do the conditions for holding a command", *(labelled(*line) for line in lines)]


@singledispatch
def proven_figures(certificate: object) -> dict[str, Any]:
    """Plain data on the claim, beside those of its verdict."""
    return {"kind": "controller"}


@proven_figures.register
def _filter_figures(certificate: FilterCertificate) -> dict[str, Any]:
    return {"kind": "filter", "state_error": certificate.state_error.tolist()}


@proven_figures.register
def _tracker_figures(certificate: TrackerCertificate) -> dict[str, Any]:
    holding, names = certificate.holding, certificate.system.commands.names
    return proven_figures(certificate.filter) | {
        "kind": "tracker",
        "precision": certificate.precision,
        "accuracy": certificate.accuracy,
        "accuracy_without_noise": dict(zip(names, holding.without_noise.tolist(), strict=True)),
        "neighbourhood": {
            "states": holding.neighbourhood.tolist(),
            "memory": holding.memory.tolist(),
            "past_inputs": holding.past_inputs.tolist(),
        },
        "simulated_moves": [move._asdict() for move in certificate.moves],
    }
