"""An initializer and a cost of one's own, in the paper's method.

python examples/custom_parts.py
"""

import numpy as np
from scipy import sparse

import pwactl


class Damper(pwactl.Initializer):
    """Start from a saturated damper on the second state, with V the distance to the set point."""

    def __init__(self, damping: float) -> None:
        self.damping = damping

    def initialize(self, system: pwactl.Plant, mesh: pwactl.Triangulation) -> pwactl.Candidate:
        errors = mesh.vertices - system.set_point
        control = system.set_input - self.damping * errors[:, 1:2]
        return pwactl.Candidate(
            mesh,
            lyapunov=np.linalg.norm(errors / system.extent, axis=1),
            control=control.clip(*system.inputs.bounds),
        )


class Smoothness(pwactl.Cost):
    """The mean square of the input's slope along the edges of the mesh."""

    def quadratic(self, system: pwactl.Plant, candidate: pwactl.Candidate) -> pwactl.Quadratic:
        mesh = candidate.mesh
        start, end = mesh.edges.T
        lengths = np.linalg.norm(mesh.vertices[end] - mesh.vertices[start], axis=1)
        pick = sparse.eye_array(len(mesh.vertices), format="csr")
        slopes = sparse.diags_array(1 / lengths) @ (pick[end] - pick[start])
        each_input = sparse.kron(slopes, sparse.eye_array(system.n_inputs))
        return pwactl.Quadratic.squares(control=each_input) * (1 / len(lengths))


def main() -> tuple[pwactl.ClosedLoopCertificate, pwactl.ClosedLoopCertificate]:
    """Design for the region alone, and then for smoothness too."""
    system = pwactl.load_problem("paper_umax1")
    for part in Damper(0.5), Smoothness():
        print(f"{part!r}: {pwactl.check_part(part, system) or 'no fault found'}")

    def design(cost: pwactl.Cost) -> pwactl.ClosedLoopCertificate:
        certificate = pwactl.Synthesizer(
            system,
            method="paper",
            initializer=Damper(0.5),
            cost=cost,
            decay_rate=0.2,
            max_simplices=300,
        ).run()
        share, gain = certificate.region.share, certificate.max_gain
        print(f"{cost!r}: {share:.0%} of the domain, largest gain {gain:.2f}")
        return certificate

    return design(pwactl.RegionSize()), design(pwactl.RegionSize() + Smoothness())


if __name__ == "__main__":
    main()
