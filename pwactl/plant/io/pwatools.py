"""The models of PWATOOLS: x' = A{i} x + a{i} + B{i} u, where E{i} x + e{i} >= 0."""

import numpy as np

from pwactl._arrays import Floats
from pwactl.errors import InputError
from pwactl.plant.io.mat_model import Layout, is_cell_array, matrix, switched_modes
from pwactl.plant.mode import Mode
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
        has_pairs = is_cell_array(A) and A.shape == (count, 2)
        if has_pairs or (isinstance(kind, str) and "pwadi" in kind.lower()):
            evidence = "A has two cells for each region" if has_pairs else "its type is 'pwadi'"
            raise InputError(
                f"{evidence}, which in PWATOOLS is a differential inclusion. pwactl proves one "
                "model for each region, which says nothing of an inclusion"
            )
        if model.has("NR") and not np.array_equal(model.fields["NR"], [[count]]):
            raise InputError(f"NR: differs from the number of cells in E, which is {count}")
        A, B, a, E, e = (model.cells(field, count) for field in ("A", "B", "a", "E", "e"))
        return switched_modes(A, B, a, [-rows for rows in E], e)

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
