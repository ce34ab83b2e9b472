"""The figures that a study keeps of each kind of design, by the names of ``StudyRow``."""

from functools import singledispatch
from typing import Any

import numpy as np

from pwactl.proof.base import Certificate
from pwactl.proof.certificate import ClosedLoopCertificate
from pwactl.proof.filter import FilterCertificate
from pwactl.proof.region import shown_bounds
from pwactl.proof.tracker import TrackerCertificate


@singledispatch
def figures(certificate: object) -> dict[str, Any]:
    """Plain numbers."""
    raise NotImplementedError


@figures.register
def _of_controller(certificate: ClosedLoopCertificate) -> dict[str, Any]:
    fields = _of_region(certificate) | {
        "verified_rate": float(certificate.decay_rate),
        "settling_bound": float(certificate.settling_bound()),
        "max_gain": float(certificate.max_gain),
    }
    if certificate.target is not None:  # as they are printed, so that the table stays narrow
        lower, upper = np.array(shown_bounds(certificate.target), float).T.tolist()
        fields |= {"target_lower": lower, "target_upper": upper}
    return fields


@figures.register
def _of_filter(certificate: FilterCertificate) -> dict[str, Any]:
    return _of_region(certificate) | {"inputs_passed": certificate.passed}


@figures.register
def _of_tracker(certificate: TrackerCertificate) -> dict[str, Any]:
    bounds, moves = list(certificate.accuracy.values()), certificate.moves
    return _of_region(certificate) | {
        "proven_accuracy": max(bounds),
        "proven_accuracies": bounds if len(bounds) > 1 else None,
        "slowest_move": max((move.seconds for move in moves), default=None),
        "quickest_move": min((move.seconds for move in moves), default=None),
        "move_overshoot": max((move.overshoot for move in moves), default=None),
    }


def _of_region(certificate: Certificate) -> dict[str, Any]:
    region, simplices = certificate.region, len(certificate.mesh.simplices)
    return {"share": float(region.share), "volume": float(region.volume), "simplices": simplices}
