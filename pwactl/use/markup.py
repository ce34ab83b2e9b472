"""HTML in which a string is text unless this module made it."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from matplotlib.figure import Figure

from pwactl.use.plots import plot

_DOTS_PER_INCH = 144
_PIXELS_PER_INCH = 80


class Markup(str):
    """Finished HTML, which ``tag`` does not escape again."""


def tag(name: str, /, *content: object, **attributes: object) -> Markup:
    """An element. Its ``content`` and ``attributes`` are escaped; ``class_`` stands for class."""
    pairs = "".join(f' {key.rstrip("_")}="{_text(value)}"' for key, value in attributes.items())
    inner = "".join(part if isinstance(part, Markup) else _text(part) for part in content)
    closing = "" if name in ("img", "meta") else f"{inner}</{name}>"
    return Markup(f"<{name}{pairs}>{closing}")


def table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> Markup:
    """A table whose first column names its rows. With no ``heads`` it has no header."""
    header = [tag("thead", tag("tr", *(tag("th", h, scope="col") for h in heads)))] if heads else []
    body = (
        tag("tr", tag("th", name, scope="row"), *(tag("td", cell) for cell in cells))
        for name, *cells in rows
    )
    return tag("table", *header, tag("tbody", *body))


def picture(
    obj: object,
    kind: str | None,
    alt: str,
    size: tuple[float, float],
    end: float | None = None,
    begin: float | None = None,
    **options: Any,
) -> Markup:
    """A plot of ``size`` inches, cut off at any ``end`` and ``begin``, as an image in the page."""
    figure = Figure(figsize=size, layout="constrained")
    ax = plot(obj, kind, ax=figure.add_subplot(), **options)
    ax.set_xlim(begin, end)
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
    return tag("img", src=source, alt=alt, width=round(size[0] * _PIXELS_PER_INCH))


def _text(value: object) -> str:
    """Escaped, and with no control character, such as those that reverse the text after them."""
    text = str(value)
    if not text.isprintable():
        text = "".join(c if c.isprintable() or c == "\n" else " " for c in text)
    return escape(text)
