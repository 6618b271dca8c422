"""The optimisation loop: one problem on one mesh, and the run that goes from mesh to mesh."""
