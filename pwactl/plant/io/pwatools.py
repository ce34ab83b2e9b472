"""The models of PWATOOLS: x' = A{i} x + a{i} + B{i} u, where E{i} x + e{i} >= 0.

A differential inclusion has a column of cells for each of the models that bound it.
"""

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.plant.io.mat_model import Layout, is_cell_array, matrix, switched_modes
from pwactl.plant.model.mode import Mode
from pwactl.plant.sets import SetLike
from pwactl.plant.values import as_vector, naming

FIELDS = ("A", "a", "B", "E", "e", "Domain", "xcl", "NR", "type")


class PwaTools(Layout):
    """A PWATOOLS model, which has no input limits."""

    description = ""

    def modes(self) -> list[Mode]:
        model = self.model
        model.require("A", "a", "E", "e")
        count, A, kind = len(model.cells("E")), model.fields["A"], model.fields.get("type")
        if model.has("NR") and not np.array_equal(model.fields["NR"], [[count]]):
            raise InputError(f"NR: differs from the number of cells in E, which is {count}")
        columns = A.shape[1] if is_cell_array(A) and A.ndim == 2 and len(A) == count else 1
        if columns < 2 and isinstance(kind, str) and "pwadi" in kind.lower():
            raise InputError(
                "its type is 'pwadi', a differential inclusion, but A lacks a column of cells for "
                "each bounding model"
            )
        regions = [-rows for rows in model.cells("E", count)], model.cells("e", count)
        fields = [self._columns(field, count, columns) for field in ("A", "B", "a")]
        bounding = [switched_modes(*cells, *regions) for cells in zip(*fields, strict=True)]
        modes = []
        for same in zip(*bounding, strict=True):
            with naming(str(same[0].name)):
                models = [(one.A, one.B, one.e) for one in same]
                modes.append(Mode(region=same[0].region, name=same[0].name, models=models))
        return modes

    def _columns(self, field: str, count: int, columns: int) -> list[list[Floats]]:
        """For each bounding model, a field's matrix in each region. One column serves for all."""
        if columns == 1 or np.shape(self.model.fields.get(field, ())) != (count, columns):
            return [self.model.cells(field, count)] * columns
        cells = self.model.cells(field, count * columns)
        return [cells[start : start + count] for start in range(0, len(cells), count)]

    def domain(self, n_states: int) -> SetLike:
        if not self.model.has("Domain"):
            return None
        with naming("Domain"):
            given = self.model.fields["Domain"]
            if is_cell_array(given):
                ends = np.array([as_vector(matrix(cell), 2, "end") for cell in given.flat])
            elif (ends := matrix(given)).shape[1:] != (2,):
                raise InputError("expected [lower, upper] for each state")
        return {"lower": ends[:, 0], "upper": ends[:, 1]}

    def set_point(self, n_states: int) -> Floats | None:
        return self.model.cells("xcl", 1)[0] if self.model.has("xcl") else None
