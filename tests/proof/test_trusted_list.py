"""The manual's list of what is trusted is that of the code."""

import re
from functools import cache
from pathlib import Path

import grimp

import pwactl
from pwactl.proof import kernel

PACKAGE = Path(pwactl.__file__).parent
MANUAL = (Path(__file__).parents[2] / "docs" / "theory" / "proof.md").read_text()
CLAIM_MAKERS = [
    "pwactl.proof.covered_filter",
    "pwactl.proof.tracker",
    "pwactl.proof.verifier",
    "pwactl.proof.certificate",
    "pwactl.use.c_export",
]


def listed_under(heading):
    """The files and folders in the first column of that section's tables."""
    section = re.split(r"\n#", MANUAL.partition(f"# {heading}\n")[2])[0]
    return set(re.findall(r"`(\S+)`", " ".join(re.findall(r"^\|(.*?)\|", section, re.MULTILINE))))


TRUSTED, UNTRUSTED = listed_under("What is trusted"), listed_under("What is not")


def file_of(module):
    path = "/".join(module.split(".")[1:])
    return f"{path}/__init__.py".lstrip("/") if (PACKAGE / path).is_dir() else f"{path}.py"


def entry_for(file):
    """The narrowest entry of either list that covers it."""
    return max((one for one in TRUSTED | UNTRUSTED if file.startswith(one)), key=len, default=None)


@cache
def reached():
    """The files that the makers of claims import, but not by way of one that is not trusted."""
    graph = grimp.build_graph("pwactl", exclude_type_checking_imports=True, cache_dir=None)
    found, waiting = set(), list(CLAIM_MAKERS)
    while waiting:
        if (file := file_of(module := waiting.pop())) not in found:
            found.add(file)
            if entry_for(file) not in UNTRUSTED and module != "pwactl":  # That has the version.
                waiting += graph.find_modules_directly_imported_by(module)
    return found - {"__init__.py"}


def test_every_file_that_a_claim_rests_on_is_listed():
    assert "proof/kernel/conditions.py" in reached()
    assert [file for file in sorted(reached()) if entry_for(file) is None] == []


def test_every_entry_is_in_use():
    assert {entry_for(file) for file in reached()} >= TRUSTED | UNTRUSTED


def test_no_trusted_file_but_the_verifier_imports_a_proposal():
    trusted = [file for file in reached() if entry_for(file) in TRUSTED]
    importers = [one for one in trusted if "pwactl.proof.propose" in (PACKAGE / one).read_text()]
    assert importers == ["proof/verifier.py"]


def test_the_order_of_reading_has_each_file_of_the_kernel():
    files = {path.name for path in (PACKAGE / "proof" / "kernel").glob("[a-z]*.py")}
    assert set(re.findall(r"\w+\.py", kernel.__doc__)) == files
