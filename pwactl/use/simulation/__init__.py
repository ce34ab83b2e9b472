"""Simulation of a plant under any controller, with switches, sliding, sampling and noise."""

from pwactl.use.simulation.filtering import Filtering
from pwactl.use.simulation.response import StepResponse
from pwactl.use.simulation.result import Trajectories, Trajectory
from pwactl.use.simulation.run import simulate

__all__ = ["Filtering", "StepResponse", "Trajectories", "Trajectory", "simulate"]
