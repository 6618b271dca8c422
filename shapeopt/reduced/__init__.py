"""The cost as a function of the design on one mesh, with its derivatives and their checks."""
