"""What the commands print beside a verdict, and where a terminal lacks a letter."""

import io
import json
import sys
from pathlib import Path

from pwactl import ClosedLoopCertificate
from pwactl.use.cli import main

STORED = Path(__file__).parents[1] / "fixtures" / "format2_pwa.json"


def _with_assumption(path, sentence):
    data = json.loads(STORED.read_text())
    data["provenance"]["assumptions"] = [sentence]
    ClosedLoopCertificate.from_dict(data).save(path)
    return str(path)


def test_an_assumption_lasts_through_saving_and_is_printed(tmp_path, capsys):
    path = _with_assumption(tmp_path / "old.json", "the wall\x1b is rigid")
    assert main(["verify", path]) == 0
    assert capsys.readouterr().out.splitlines()[-1].split(None, 1) == [
        "assumed",
        "the wall is rigid",
    ]
    assert main(["verify", path, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["assumptions"][-1] == "the wall\x1b is rigid"


def test_a_letter_that_the_terminal_lacks_is_escaped(tmp_path, monkeypatch):
    path = _with_assumption(tmp_path / "old.json", "θ is in µrad")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="cp1252"))
    assert main(["verify", path]) == 0
    sys.stdout.seek(0)
    assert "\\u03b8 is in µrad" in sys.stdout.read()
