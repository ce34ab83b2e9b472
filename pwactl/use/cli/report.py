"""``pwactl report``."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("certificate", metavar="CERT", help="a certificate file")
    parser.add_argument(
        "-o", "--output", metavar="FILE.html", required=True, help="the page to write"
    )


def run(arguments: argparse.Namespace) -> int:
    from pwactl.proof.loading import load_certificate
    from pwactl.use.report.page import require_page, write_report

    require_page(arguments.output)
    write_report(load_certificate(arguments.certificate), arguments.output)
    print(f"wrote {arguments.output}")
    return 0
