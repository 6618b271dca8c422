"""A problem's fields at the mesh's vertices, for the output."""

import firedrake as fd
from ufl.classes import Expr

from shapeopt.arrays import Floats
from shapeopt.mesh.topology import is_periodic
from shapeopt.problem.problem import Problem


class VertexFields:
    """Samples the states' fields and the control on one mesh: if periodic, cell by cell."""

    def __init__(self, problem: Problem, mesh: fd.MeshGeometry) -> None:
        self.mesh = mesh
        fields = [field for state in problem.states for field in state.fields(mesh).items()]
        if problem.control is not None and problem.control.function_space().mesh() is mesh:
            fields.append((problem.control.name(), problem.control))
        self._samples: dict[str, tuple[Expr, fd.Function]] = {}
        element = mesh.coordinates.ufl_element()
        family, variant = (element.family(), "equispaced") if is_periodic(mesh) else ("CG", None)
        for name, expression in fields:
            # XML has no way to write control characters, and VTK refuses an empty name.
            name = "".join(c if c.isprintable() else "_" for c in name) or "_"
            while name in self._samples:
                name += "_"
            shape = expression.ufl_shape
            if shape:
                space = fd.TensorFunctionSpace(mesh, family, 1, shape, variant=variant)
            else:
                space = fd.FunctionSpace(mesh, family, 1, variant=variant)
            self._samples[name] = expression, fd.Function(space)

    def sample(self) -> dict[str, Floats]:
        """Each field's values at this rank's vertices, halo included, with a column a component."""
        values = {}
        for name, (expression, function) in self._samples.items():
            same = isinstance(expression, fd.Function)
            if not (same and expression.function_space() == function.function_space()):
                expression = function.interpolate(expression)
            values[name] = expression.dat.data_ro_with_halos.reshape(-1, expression.dat.cdim)
        return values
