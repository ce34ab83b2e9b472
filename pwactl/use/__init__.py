"""Layer 5: simulation, online control, export, studies, plots and the command line."""
