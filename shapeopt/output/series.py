"""The fields at the mesh's vertices, and the ParaView series of them."""

from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import firedrake as fd
import numpy as np

from shapeopt.arrays import Floats
from shapeopt.mesh.topology import Topology
from shapeopt.output.files import replacing, write_text
from shapeopt.parallel import collective_errors, on_root
from shapeopt.problem.problem import Problem

_CELL_TYPES = {(1, 2): "line", (2, 3): "triangle", (2, 4): "quad", (3, 4): "tetra"}


class VertexFields:
    """Samples the states' fields and the control on one mesh."""

    def __init__(self, problem: Problem, mesh: Any) -> None:
        self.mesh, self.topology = mesh, Topology(mesh)
        fields = [field for state in problem.states for field in state.fields(mesh).items()]
        if problem.control is not None and problem.control.function_space().mesh() is mesh:
            fields.append((problem.control.name(), problem.control))
        self._samples: dict[str, tuple[Any, Any]] = {}
        for name, expression in fields:
            # XML has no way to write control characters, and VTK refuses an empty name.
            name = "".join(c if c.isprintable() else "_" for c in name) or "_"
            while name in self._samples:
                name += "_"
            shape = expression.ufl_shape
            space = fd.TensorFunctionSpace(mesh, "CG", 1, shape) if shape else None
            self._samples[name] = expression, fd.Function(space or fd.FunctionSpace(mesh, "CG", 1))

    def sample(self) -> dict[str, Floats]:
        """Each field's values at this rank's vertices, halo included, with a column a component."""
        values = {}
        for name, (expression, function) in self._samples.items():
            same = isinstance(expression, fd.Function)
            if not (same and expression.function_space() == function.function_space()):
                expression = function.interpolate(expression)
            values[name] = expression.dat.data_ro_with_halos.reshape(-1, expression.dat.cdim)
        return values


def write_step(folder: Path, step: int, samplers: list[VertexFields]) -> None:
    """Add one time step to `fields.pvd`. Each rank writes its own cells."""
    import meshio

    comm = samplers[0].mesh.comm
    for index, sampler in enumerate(samplers):
        dimension = sampler.mesh.geometric_dimension
        points = sampler.mesh.coordinates.dat.data_ro_with_halos.reshape(-1, dimension)
        fields, cells = sampler.sample(), sampler.topology.cyclic_cells
        data = {
            _in_xml(name): values[:, 0] if values.shape[1] == 1 else _in_space(values)
            for name, values in fields.items()
        }
        path = folder / "fields" / f"step-{step:05d}-{index * comm.size + comm.rank}.vtu"
        with collective_errors(comm):
            if len(cells):
                blocks = [(_CELL_TYPES[dimension, cells.shape[1]], cells)]
                with replacing(path) as scratch:
                    meshio.Mesh(_in_space(points), blocks, data).write(scratch, compression=None)
    on_root(comm, lambda: _write_index(folder))


def _in_xml(name: str) -> str:
    """meshio writes a name as it is, in the locale's encoding."""
    return escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()


def _in_space(vectors: Floats) -> Floats:
    return np.pad(vectors, ((0, 0), (0, max(3 - vectors.shape[1], 0))))


def forget_steps(folder: Path, first: int) -> None:
    """Remove the steps from `first` on."""
    for path in folder.glob("fields/step-*.vtu"):
        if int(path.stem.split("-")[1]) >= first:
            path.unlink()


def _write_index(folder: Path) -> None:
    lines = ['<?xml version="1.0"?>', '<VTKFile type="Collection" version="0.1">', "<Collection>"]
    for path in sorted(folder.glob("fields/step-*.vtu")):
        _, step, part = path.stem.split("-")
        lines.append(f'<DataSet timestep="{int(step)}" part="{part}" file="fields/{path.name}"/>')
    write_text(folder / "fields.pvd", "\n".join([*lines, "</Collection>", "</VTKFile>", ""]))
