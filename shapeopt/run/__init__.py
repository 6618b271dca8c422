"""`optimize`: the loop, stopping, care of the mesh, refinement levels and checkpoints."""
