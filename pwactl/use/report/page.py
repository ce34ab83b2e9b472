"""The report's sections, in order."""

import json
from collections.abc import Iterator
from importlib.resources import files
from itertools import groupby, islice
from pathlib import Path
from typing import Any

from pwactl import __version__
from pwactl._atomic import PathLike, require_writable, write_text
from pwactl.control.of_design import require_design
from pwactl.plant.base import Plant
from pwactl.proof.base import Certificate
from pwactl.use._paths import require_suffix
from pwactl.use.markup import Markup, picture, table, tag
from pwactl.use.plots.history import is_number, quantities, recorded
from pwactl.use.report.claim import verdict_tables
from pwactl.use.report.plant import dynamics_table, limits_tables, variables_table
from pwactl.use.report.story import gallery, story

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MOST_ROWS = 60
_LONGEST_NOTE = 400
_COLUMNS = {  # of the history: each quantity's head and format
    "simplices": ("simplices at its end", ",.0f"),
    "share": ("share", ".2%"),
    "decay_rate": ("decay rate", ".4g"),
}


def require_page(path: PathLike) -> None:
    """Refuse, before any long work, a ``path`` that cannot take the page."""
    require_writable(path)
    if Path(path).is_file() or not Path(path).exists():  # a device may have any name
        require_suffix(path, ".html", ".htm")


def write_report(certificate: Certificate, path: PathLike) -> None:
    """Write one page for a design review. It needs no network and holds no script.

    It gives the claim and its assumptions, the verifier's verdict, the plant, the region and the
    design on it, runs against the limits, and the history of the synthesis.

    Args:
        certificate: The design.
        path: The file to write, whose name ends in ``.html``.
    """
    require_design(certificate)
    require_page(path)
    name = certificate.system.name or "Unnamed plant"
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"{name}: design report"),
        tag("style", Markup(files(__package__).joinpath("style.css").read_text("utf-8"))),
    )
    body = tag("body", tag("h1", name), *_body(certificate))
    write_text(path, f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n")


def _body(certificate: Certificate) -> Iterator[Markup]:
    verdict, told = certificate.verify(), story(certificate)
    margin = (
        " It has no margin for any error in the model or the loop." * certificate.system.is_exact
    )
    yield tag("p", f"Design report, written by pwactl {__version__}", class_="note")
    yield tag(
        "p",
        tag("strong", "Verified." if verdict.ok else "NOT VERIFIED."),
        f" The design claims to {told.aim}, and an exact check ",
        "proves it, under the assumptions below." if verdict.ok else "does not confirm it.",
        margin,
        told.caveat and f" {told.caveat}",
        class_="verdict",
    )
    sections = {
        "The claim": told.claim,
        "The plant": _plant(certificate.system),
        "The verifier's verdict": verdict_tables(verdict, told.conditions),
        **told.sections,
        "History": _history(certificate),
    }
    for heading, content in sections.items():
        yield tag("section", tag("h2", heading), *content)


def _plant(system: Plant) -> list[Markup]:
    parts = [tag("p", system.description)] if system.description else []
    parts += [tag("p", f"Source: {system.source}", class_="note")] if system.source else []
    return [*parts, variables_table(system), *limits_tables(system), dynamics_table(system)]


def _history(certificate: Certificate) -> list[Markup]:
    notes = certificate.provenance
    if not notes:
        return [tag("p", "The certificate does not say how it was made.")]
    text = (
        "These are the certificate's own notes. The verifier does not check them. "
        "The design above is one of the steps, and need not be the last."
    )
    parts, shown = [tag("p", text)], quantities(certificate)
    images = [
        picture(certificate, "history", f"The {word} at each step", (5.4, 3.7), quantity=quantity)
        for quantity, word in (("share", "region's share"), ("decay_rate", "decay rate"))
        if quantity in shown and recorded(certificate, quantity)
    ]
    parts.append(gallery(*images))
    if steps := certificate.history:
        columns = [quantity for quantity in _COLUMNS if quantity in shown]
        heads = ("phase", "steps", *(_COLUMNS[quantity][0] for quantity in columns))
        parts.append(table(heads, islice(_phases(steps, columns), _MOST_ROWS)))
    notes.pop("history", None)
    return [*parts, table((), islice(_notes(notes), _MOST_ROWS))]


def _phases(steps: list[dict[str, Any]], columns: list[str]) -> Iterator[tuple[object, ...]]:
    formats = {quantity: _COLUMNS[quantity][1] for quantity in columns}
    for phase, group in groupby(steps, lambda step: step.get("phase")):
        *earlier, last = group
        cells = (format(last[k], f) if is_number(last.get(k)) else "" for k, f in formats.items())
        yield _note(phase), len(earlier) + 1, *cells


def _notes(notes: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """One row for each note, and for each entry of a note that is a dictionary."""
    for key, value in notes.items():
        entries = value if isinstance(value, dict) else {"": value}
        for name, entry in entries.items():
            yield _note(f"{key}: {name}" if name else key), _note(entry)


def _note(value: Any) -> str:
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= _LONGEST_NOTE else f"{text[:_LONGEST_NOTE]}…"
