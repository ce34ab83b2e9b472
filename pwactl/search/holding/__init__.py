"""Finding the witness that a linear law holds its commands. Only ``proof/holding`` decides."""

from pwactl.search.holding.estimate import HoldingEstimate, estimate_holding
from pwactl.search.holding.pieces import find_holding

__all__ = ["HoldingEstimate", "estimate_holding", "find_holding"]
