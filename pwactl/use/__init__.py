"""Simulation, export, studies, plots and the command line."""
