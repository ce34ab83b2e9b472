"""One self-contained page on a design, for a review."""

from pwactl.use.report import of_controller, of_filter, of_tracker  # noqa: F401 (They register.)
from pwactl.use.report.page import write_report

__all__ = ["write_report"]
