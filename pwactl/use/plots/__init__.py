"""Pictures of plants, meshes, designs and runs."""

from pwactl.use.plots.files import require_format, save_figure
from pwactl.use.plots.kinds import plot

__all__ = ["plot", "require_format", "save_figure"]
