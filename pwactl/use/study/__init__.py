"""Design studies: many syntheses in parallel, gathered in a table."""

from pwactl.use.study.runner import Study
from pwactl.use.study.sizing import InputLimit, smallest_input_limit
from pwactl.use.study.table import StudyRow, StudyTable

__all__ = ["InputLimit", "Study", "StudyRow", "StudyTable", "smallest_input_limit"]
