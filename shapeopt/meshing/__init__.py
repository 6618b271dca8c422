"""Making meshes with Gmsh and Mmg, from a recipe or a distorted mesh. It needs no Firedrake."""
