"""Optimisation methods. They work on plain vectors and import no Firedrake.

Those of SciPy take neither a preconditioner's metric nor vectors that are spread over ranks.
"""
