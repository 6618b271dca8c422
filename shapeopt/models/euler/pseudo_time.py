"""Newton's method with pseudo-time steps, which leads from a free stream to the steady flow."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

import shapeopt as so
from shapeopt.arrays import Floats
from shapeopt.internals.forms import get_assembler
from shapeopt.models.euler.gas import Gas
from shapeopt.models.euler.scheme import cell_size
from shapeopt.parallel import anywhere, smallest
from shapeopt.solvers.newton import Equation

_COLD_CFL, _NEWTON_CFL, _LEAST_CFL, _CFL_GROWTH = 5.0, 1e3, 1e-2, 2.5
# A sharp shock moves by about a cell in each step, so a cold start first adds these viscosities.
_BLURS = (0.03, 0.012, 0.004)
_COLD_STEPS, _WARM_STEPS = 150, 40
_SHORTEST = 0.02
# A warm start that ends this short of entropy, and twice as short as it began, is done again cold.
_ENTROPY_DEFICIT = 0.02
# A shock that moves to its place raises the residual on the way. So a step may raise it by this
# factor, though not above the largest of the last few, which would let the steps go in circles.
_SLACK, _REMEMBERED = 2.0, 4


class PseudoTime:
    """Solves (D / CFL + ∂R/∂U) δ = −R with D = ∫ φ / h, and raises CFL as the steps succeed.

    R / D is about the change that a node still needs, whatever the size of its cells. `blur` is the
    `Constant` in R that scales a first-order viscosity, and is zero between solves.
    """

    def __init__(self, stream: Gas, mesh: fd.MeshGeometry, blur: fd.Constant) -> None:
        self._stream, self._blur = stream, blur
        space = fd.FunctionSpace(mesh, "CG", 1)
        self._areas = fd.Cofunction(space.dual())
        self._assembler = get_assembler(fd.TestFunction(space) / cell_size(mesh) * fd.dx(degree=0))

    def free_stream(self) -> Floats:
        return np.array([float(part) for part in self._stream.conserved])

    def __call__(self, equation: Equation) -> None:
        """Starts from the solution if that is a flow, and from the free stream if need be."""
        equation.steps, values, stream = 0, equation.solution.dat.data, self.free_stream()
        # Interpolation from another mesh can leave such nodes.
        values[~(_positive_parts(values) > 0).all(axis=0)] = stream
        warm = anywhere(equation.solution.comm, not np.allclose(values, values[:1], 1e-12, 1e-12))
        plausible = max(2 * self._entropy_deficit(equation), _ENTROPY_DEFICIT)
        doubtful = None
        if warm and self._march(equation, _NEWTON_CFL, _WARM_STEPS):
            if self._entropy_deficit(equation) <= plausible:
                return
            doubtful = equation.get()
        equation.solution.dat.data_wo[:] = stream
        if self._march_from_stream(equation):
            return
        if doubtful is None:
            raise so.SolveError(
                f"no steady flow was found in {equation.steps} steps. There may be none, as "
                "behind a blunt body. Otherwise raise `dissipation`, or refine the mesh"
            )
        equation.set(doubtful)

    def _entropy_deficit(self, equation: Equation) -> float:
        """How far p / ρ^γ falls below the free stream's, which in a true flow it never does.

        Nothing fixes the entropy of gas that transpiration blows in, so a long step can lead to a
        second, false solution.
        """
        gamma = float(self._stream.gamma)
        density, energy = _positive_parts(equation.solution.dat.data_ro)
        return 1 - smallest(equation.solution.comm, gamma * (gamma - 1) * energy / density**gamma)

    def _march_from_stream(self, equation: Equation) -> bool:
        cfl, last = _COLD_CFL, equation.steps + _COLD_STEPS
        try:
            for blur in _BLURS:
                self._blur.assign(blur)
                cfl = self._march(equation, cfl, last, roughly=True)
        finally:
            self._blur.assign(0)
        return self._march(equation, cfl, last) > 0

    def _march(self, equation: Equation, cfl: float, last: int, roughly: bool = False) -> float:
        """Returns the CFL number reached, or 0 on failure. `roughly` ends at a full Newton step."""
        residual = equation.residual()
        areas = residual.duplicate()
        self._assembler.assemble(tensor=self._areas)
        areas.array[:] = np.repeat(self._areas.dat.data_ro, equation.solution.dat.cdim)
        target = 0.01 * equation.tolerance * np.sqrt(residual.getSize())
        size = (residual / areas).norm()
        sizes = [_SLACK * size]
        while size > target and cfl >= _LEAST_CFL and equation.steps < last:
            equation.steps += 1
            rtol = max(min(1e-2, size), 0.1 * target / size)
            allowed = min(_SLACK * size, max(sizes[-_REMEMBERED:]))
            length, residual = _advance(equation, residual, areas, cfl, rtol, allowed)
            before, size = size, (residual / areas).norm()
            sizes.append(size)
            if length == 1 and size < before:
                cfl *= max(_CFL_GROWTH, before / (size or before))
                if roughly and cfl > _NEWTON_CFL:
                    return cfl
            elif length < 0.25:
                cfl = min(cfl, _NEWTON_CFL) * (0.5 if length else 0.1)
        return cfl if size <= target else 0.0


def _advance(
    equation: Equation,
    residual: PETSc.Vec,
    areas: PETSc.Vec,
    cfl: float,
    rtol: float,
    allowed: float,
) -> tuple[float, PETSc.Vec]:
    """Take one damped step. Returns its length, which is 0 if it failed, and the new residual."""
    solution, step, inertia = equation.get(), residual.duplicate(), areas / cfl
    matrix = equation.jacobian()
    matrix.setDiagonal(inertia, PETSc.InsertMode.ADD_VALUES)
    equation.linear_solver.update(matrix)
    try:
        equation.linear_solver.solve(residual, step, rtol=rtol)
    except so.SolveError:
        # The smaller CFL number that follows makes the system easier.
        return 0.0, residual

    def positive_parts(vector: PETSc.Vec) -> Floats:
        return _positive_parts(vector.array_r.reshape(-1, equation.solution.dat.cdim))

    floor, length = positive_parts(solution) / 4, 1.0
    while length >= _SHORTEST:
        trial = solution - length * step
        if not anywhere(equation.solution.comm, not (positive_parts(trial) > floor).all()):
            equation.set(trial)
            new = equation.residual()
            if ((new - length * inertia * step) / areas).norm() < allowed:
                return length, new
        length /= 2
    equation.set(solution)
    return 0.0, residual


def _positive_parts(values: Floats) -> Floats:
    """The density and the internal energy at each node."""
    density, momentum, energy = values[:, 0], values[:, 1:-1], values[:, -1]
    with np.errstate(all="ignore"):
        return np.array([density, energy - (momentum**2).sum(axis=1) / (2 * density)])
