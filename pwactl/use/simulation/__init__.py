"""Simulation of a plant under any controller, with switches, sliding, sampling and noise."""

from pwactl.use.simulation.result import Trajectories, Trajectory
from pwactl.use.simulation.run import simulate

__all__ = ["Trajectories", "Trajectory", "simulate"]
