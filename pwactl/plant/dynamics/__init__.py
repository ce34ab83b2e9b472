"""The one view of a plant's dynamics, which the proof, the optimisers and the simulator share."""

from pwactl.plant.dynamics.protocol import Doubles, Dynamics, VelocitySets

__all__ = ["Doubles", "Dynamics", "VelocitySets"]
