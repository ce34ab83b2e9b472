"""The one place where the inner layers reach the plots, and only when asked."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Displayable:
    """Gives an object ``plot`` and a view in notebooks."""

    def plot(self, kind: str | None = None, *, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw this object on ``ax``, or on a new figure. The manual lists kinds and options."""
        from pwactl.use.plots import plot

        return plot(self, kind, ax=ax, **options)

    def _repr_html_(self) -> str | None:
        from pwactl.use.notebook import to_html

        return to_html(self)
