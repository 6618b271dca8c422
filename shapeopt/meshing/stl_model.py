"""The solid that an STL file bounds, with its faces, as a Gmsh model to be meshed anew."""

from pathlib import Path

import numpy as np

from shapeopt.environment import needed_for
from shapeopt.formats.gmsh_elements import type_number
from shapeopt.formats.listing import by_label
from shapeopt.formats.source import file_bytes
from shapeopt.formats.stl import parse_stl
from shapeopt.geometry.shells import Shells
from shapeopt.geometry.smooth.curves import FEATURE_ANGLE
from shapeopt.geometry.vectors import area_normals, dot, norm
from shapeopt.meshing.model import Group, Model, Sizing

with needed_for("Making a mesh"):
    import gmsh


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
        # A named face may have folds, or be in several pieces.
        self.sheets = surface.faces(self.faces, np.zeros(len(firsts), bool), angle)

    def add_to_gmsh(self) -> Model:
        """Sheet k becomes surface k + 1, which has no triangles until `mesh_surface`."""
        surface, geo = self.surface, gmsh.model.geo
        firsts = np.unique(self.sheets, return_index=True)[1]
        tags = np.array([gmsh.model.addDiscreteEntity(2, k + 1) for k in range(len(firsts))])
        corners = surface.points[surface.triangles] - surface.points.mean(axis=0)
        normals = area_normals(corners)
        volumes = np.abs(np.bincount(surface.shells, dot(corners[:, 0], normals))) / 3
        regions, volume = [], 0.0
        for body, members in by_label(surface.bodies):
            own = sorted(np.unique(surface.shells[members]), key=lambda shell: -volumes[shell])
            loops = [geo.addSurfaceLoop(tags[surface.shells[firsts] == shell]) for shell in own]
            regions.append(Group(body + 1, self._body_names.get(body, ""), [geo.addVolume(loops)]))
            volume += volumes[own[0]] - volumes[own[1:]].sum()
        geo.synchronize()
        faces = [
            Group(face + 1, self._face_names[face], tags[members].tolist())
            for face, members in by_label(self.faces[firsts])
        ]
        box = np.array([surface.points.min(axis=0), surface.points.max(axis=0)])
        return Model(3, faces, regions, box, volume, float(norm(normals).sum()), [])

    def mesh_surface(self, sizing: Sizing) -> None:
        from shapeopt.meshing.stl_surface import remesh_stl

        points, triangles, sheets = remesh_stl(self.surface, self.sheets, self.angle, sizing)
        gmsh.model.mesh.addNodes(2, 1, np.arange(len(points)) + 1, points.ravel())
        for sheet, rows in by_label(sheets):
            nodes = triangles[rows].ravel() + 1
            gmsh.model.mesh.addElementsByType(sheet + 1, type_number(2, 3), [], nodes)
        # Gmsh limits sizes by the model's extent, which it measures only here.
        gmsh.model.geo.synchronize()
