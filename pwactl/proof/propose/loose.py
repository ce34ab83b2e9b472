"""The faces on which a search must ask more than a covector, because the regions fit badly.

Where three lines nearly meet, or two regions give their border with other roundings, no point is
on all the sides. If the plant jumps there, each simplex's own gradient must serve next door too.
"""

from pwactl.proof.kernel.design import Design
from pwactl.proof.kernel.layers import layers_of, loose_faces
from pwactl.proof.kernel.topology import Faces
from pwactl.proof.propose.moves import needs_moves
from pwactl.proof.propose.witnesses import Search


def loose_jumps(design: Design) -> list[Faces]:
    """Those faces, each with the simplex in question as its host."""
    if not needs_moves(design):
        return []
    return loose_faces(design, layers_of(design, Search()).is_loose)
