"""``pwactl verify``."""

import argparse
import json

from pwactl.errors import VerificationError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("certificate", metavar="CERT", help="a certificate file")
    parser.add_argument(
        "--problem", help="check against this problem file or bundled plant, not the stored one"
    )
    parser.add_argument("--json", action="store_true", help="print every violation, as JSON")


def run(arguments: argparse.Namespace) -> int:
    from pwactl.geometry.cpa import CPAFunction
    from pwactl.plant.io.files import load_problem
    from pwactl.proof.certificate import certify
    from pwactl.proof.files import read_contents
    from pwactl.proof.region import Region
    from pwactl.proof.verifier import verify_contents
    from pwactl.use._tables import labelled, one_line
    from pwactl.use.coverage import assumptions, bound_terms, coverage, start

    stored = read_contents(arguments.certificate)
    system = None if arguments.problem is None else load_problem(arguments.problem)
    verdict = verify_contents(stored, system)
    assumed = [*assumptions(verdict.system), *stored.assumptions]
    if arguments.json:
        print(json.dumps(verdict.to_dict() | {"assumptions": assumed}))
    elif verdict.ok:
        rate, level = stored.candidate.decay_rate, stored.candidate.level
        print(f"{verdict}\nV falls at the rate {rate:.6g} or faster in the region V < {level:.6g}")
        if target := stored.candidate.target_level:
            print(f"until it is in the target set V <= {target:.6g}, where it stays")
            lyapunov = CPAFunction(stored.candidate.mesh, stored.candidate.lyapunov)
            ends = bound_terms(Region(verdict.system, lyapunov, target))
            print(labelled("target set", ", ".join(ends)))
        lines = coverage(verdict.system)
        if verdict.system.loop.has_wait:
            lines += start(certify(verdict.system, stored.candidate))
        print(*(labelled(*line) for line in lines), sep="\n")
        for sentence in assumed:
            print(labelled("assumed", one_line(sentence)))
    if not verdict.ok:
        raise VerificationError(f"the certificate is {verdict}", verdict)
    return 0
