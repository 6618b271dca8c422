"""Meshes of random starts, made with Gmsh."""

import numpy as np
from mpi4py import MPI

from shapeopt.mesh.convert import distribute
from shapeopt.meshing.gmsh_session import current_mesh, gmsh_session
from shapeopt.parallel import on_root


def outline(occ, corners):
    """The plane surface within a polygon."""
    points = [occ.addPoint(x, y, 0) for x, y in corners]
    sides = [occ.addLine(points[k - 1], points[k]) for k in range(len(points))]
    return occ.addPlaneSurface([occ.addCurveLoop(sides)])


def meshed(draw, name_at, size_at):
    """`name_at` gives a side's name from its lowest and highest coordinates."""

    def generate():
        import gmsh

        with gmsh_session({"Mesh.MeshSizeExtendFromBoundary": 0, "Mesh.MeshSizeFromPoints": 0}):
            model, sides = gmsh.model, {}
            draw(model.occ)
            model.occ.synchronize()
            dimension = model.getDimension()
            for entity in model.getEntities(dimension - 1):
                low, high = np.reshape(model.getBoundingBox(*entity), (2, 3))[:, :dimension]
                sides.setdefault(name_at(low.round(5), high.round(5)), []).append(entity[1])
            for name, members in sorted(sides.items()):
                model.addPhysicalGroup(dimension - 1, members, name=name)
            model.addPhysicalGroup(dimension, [tag for _, tag in model.getEntities(dimension)])
            model.mesh.setSizeCallback(lambda *given: size_at(np.array(given[2 : 2 + dimension])))
            model.mesh.generate(dimension)
            return current_mesh()

    return distribute(on_root(MPI.COMM_WORLD, generate), MPI.COMM_WORLD)
