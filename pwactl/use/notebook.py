"""What a notebook shows for an object: its facts beside its default picture."""

from typing import Any

from pwactl.geometry.cpa import CPAFunction
from pwactl.plant.base import Plant
from pwactl.proof.base import Certificate
from pwactl.proof.verdict import Verdict
from pwactl.use.markup import Markup, picture, table, tag
from pwactl.use.plots.kinds import KINDS
from pwactl.use.report.plant import dynamics_table, limits_tables, variables_table
from pwactl.use.report.story import figures

_MOST_MODES = 8


def to_html(obj: Any) -> str | None:
    """``obj`` as HTML with no script, or None if there is no picture of it."""
    if not isinstance(obj, tuple(KINDS)) or (isinstance(obj, CPAFunction) and not obj.values.size):
        return None
    image = picture(obj, None, repr(obj), (5.2, 3.0 if _dimension(obj) == 1 else 4.8))
    facts = tag("div", tag("p", tag("code", repr(obj))), *_facts(obj), style="max-width:34em")
    # Notebooks typeset whatever stands between two dollar signs, except in these classes.
    return str(
        tag(
            "div",
            tag("div", image),
            facts,
            class_="tex2jax_ignore mathjax_ignore",
            style="display:flex;flex-wrap:wrap;gap:1em;align-items:flex-start",
        )
    )


def _dimension(obj: Any) -> int:
    owner = getattr(obj, "system", obj)
    return owner.n_states if isinstance(owner, Plant) else getattr(obj, "mesh", obj).dimension


def _facts(obj: object) -> list[Markup]:
    match obj:
        case Plant():
            return [variables_table(obj), *limits_tables(obj), dynamics_table(obj, _MOST_MODES)]
        case Certificate():
            return [table((), figures(obj))]
        case Verdict():
            return [tag("pre", obj, style="white-space:pre-wrap")]
    return []
