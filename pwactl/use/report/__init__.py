"""One self-contained page on a design, for a review."""

from pwactl.use.report.page import write_report

__all__ = ["write_report"]
