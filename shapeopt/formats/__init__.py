"""Readers and writers of mesh files. They need no Firedrake.

meshio is not used, since it keeps only one physical group of each Gmsh entity, fails on a file
saved with `Mesh.SaveAll`, and drops the names of SU2's markers.
"""
