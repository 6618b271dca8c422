"""The solid that an STL file bounds, with its faces, as a Gmsh model to be meshed anew."""

from pathlib import Path

import numpy as np

from shapeopt.environment import needed_for
from shapeopt.formats.listing import by_label
from shapeopt.formats.source import file_bytes
from shapeopt.formats.stl import parse_stl
from shapeopt.geometry.index_rows import find_rows
from shapeopt.geometry.shells import Shells
from shapeopt.geometry.smooth.curves import FEATURE_ANGLE
from shapeopt.geometry.vectors import area_normals, dot, norm
from shapeopt.meshing.model import Group, Model

with needed_for("Making a mesh"):
    import gmsh

_LINE, _TRIANGLE = 1, 2


class StlPart:
    """A named solid of the file names a body if it is all of its boundary, and otherwise a face.

    The rest is cut into faces where it folds by more than `degrees`, by default the feature angle.
    """

    def __init__(self, path: Path, degrees: float | None) -> None:
        angle = float(FEATURE_ANGLE if degrees is None else np.radians(degrees))
        stl = parse_stl(file_bytes(path), str(path))
        self.surface = surface = Shells(stl.corners, str(path))
        solids, self.angle = stl.solids[surface.kept], angle
        self._body_names: dict[int, str] = {}
        is_face = np.zeros(len(stl.names), bool)
        for body, members in by_label(surface.bodies):
            if len(own := np.unique(solids[members])) == 1:
                self._body_names[body] = stl.names[own[0]]
            else:
                is_face[own] = [bool(stl.names[solid]) for solid in own]
        self.faces = surface.faces(solids, is_face, angle)
        firsts = solids[np.unique(self.faces, return_index=True)[1]]
        self._face_names = [stl.names[solid] if is_face[solid] else "" for solid in firsts]

    def add_to_gmsh(self) -> Model:
        """Gmsh cuts each face into patches that it can map to the plane, and meshes those."""
        points, triangles, mesh = self.surface.points, self.surface.triangles, gmsh.model.mesh
        edges = self.surface.creases(self.faces, self.angle)[0]
        whole, creases = gmsh.model.addDiscreteEntity(2), gmsh.model.addDiscreteEntity(1)
        mesh.addNodes(2, whole, np.arange(len(points)) + 1, points.ravel())
        mesh.addElementsByType(whole, _TRIANGLE, [], triangles.ravel() + 1)
        mesh.addElementsByType(creases, _LINE, [], edges.ravel() + 1)
        mesh.classifySurfaces(np.pi, True, True, self.angle)
        patches = np.array([tag for _, tag in gmsh.model.getEntities(2)])
        firsts = np.array([mesh.getElementsByType(_TRIANGLE, tag)[1][:3] for tag in patches])
        samples = find_rows(firsts.astype(np.int64) - 1, triangles)
        mesh.createGeometry()

        surface = self.surface
        shells, bodies = surface.shells, surface.bodies
        corners = points[triangles] - points.mean(axis=0)
        normals = area_normals(corners)
        volumes = np.abs(np.bincount(shells, dot(corners[:, 0], normals))) / 3
        regions, volume = [], 0.0
        for body, members in by_label(bodies):
            own = sorted(np.unique(shells[members]), key=lambda shell: -volumes[shell])
            loops = [gmsh.model.geo.addSurfaceLoop(patches[shells[samples] == k]) for k in own]
            name = self._body_names.get(body, "")
            regions.append(Group(body + 1, name, [gmsh.model.geo.addVolume(loops)]))
            volume += volumes[own[0]] - volumes[own[1:]].sum()
        gmsh.model.geo.synchronize()
        faces = [
            Group(face + 1, self._face_names[face], patches[members].tolist())
            for face, members in by_label(self.faces[samples])
        ]
        box = np.array([points.min(axis=0), points.max(axis=0)])
        return Model(
            3,
            faces,
            regions,
            box,
            volume,
            float(norm(normals).sum()),
            [],
            surface.bends(self.angle),
        )
