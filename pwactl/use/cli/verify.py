"""``pwactl verify``."""

from __future__ import annotations

import argparse
import json
from collections.abc import Mapping
from typing import TYPE_CHECKING

from pwactl.errors import VerificationError

if TYPE_CHECKING:
    from pwactl.proof.files import Contents


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("certificate", metavar="CERT", help="a certificate file")
    parser.add_argument(
        "--problem", help="check against this problem file or bundled plant, not the stored one"
    )
    parser.add_argument("--json", action="store_true", help="print every violation, as JSON")


def run(arguments: argparse.Namespace) -> int:
    from pwactl.proof.loading import certificate_from
    from pwactl.use._tables import labelled, one_line
    from pwactl.use.coverage import assumptions
    from pwactl.use.proven import proven_figures, proven_text

    stated = _stated(arguments)
    assumed = [*assumptions(stated.system), *stated.assumptions]
    try:
        certificate = certificate_from(stated)
    except VerificationError as error:
        assert error.verdict is not None
        if arguments.json:
            print(json.dumps(error.verdict.to_dict() | {"assumptions": assumed}))
        raise VerificationError(f"the certificate is {error.verdict}", error.verdict) from None
    unproven = certificate.unproven_accuracy()
    # A filter's plant may ask for an accuracy all the same, of the controller in front of it.
    is_filter_alone = stated.is_filter and stated.tracking is None
    falls_short = bool(unproven) and not is_filter_alone
    if arguments.json:
        data = certificate.verdict.to_dict() | proven_figures(certificate)
        data |= {"ok": not falls_short} | ({"unproven_accuracy": [*unproven]} if unproven else {})
        print(json.dumps(data | {"assumptions": assumed}))
    else:
        print(certificate.verdict, *proven_text(certificate), sep="\n")
        if unproven and is_filter_alone:
            print(labelled("accuracy", "is asked for, and not proven: a filter only keeps limits"))
        for sentence in assumed:
            print(labelled("assumed", one_line(sentence)))
    if falls_short:
        raise VerificationError(_shortfall(unproven, stated.system.accuracy.to_dict()))
    return 0


def _shortfall(proven: Mapping[str, float], asked: Mapping[str, float]) -> str:
    from pwactl.use._rounding import safely
    from pwactl.use._tables import one_line

    misses = (
        f"{name} within {safely(error, up=True)}, where {asked[name]:g} is asked for"
        for name, error in proven.items()
    )
    return one_line(f"accuracy: the certificate only proves {', and '.join(misses)}")


def _stated(arguments: argparse.Namespace) -> Contents:
    """What the file claims, for its own plant or the given one."""
    from dataclasses import replace

    from pwactl.plant.io.files import load_problem
    from pwactl.proof.files import read_contents
    from pwactl.proof.verifier import restated

    stored = read_contents(arguments.certificate)
    if arguments.problem is None:
        return stored
    system = load_problem(arguments.problem, any_set_point=stored.is_filter)
    if stored.tracking and system != stored.system:  # Its moves were simulated on another plant.
        stored = replace(stored, tracking=replace(stored.tracking, moves=()))
    return restated(stored, system)
