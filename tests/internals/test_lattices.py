import warnings

import numpy as np
from firedrake import *

from shapeopt.internals.lattices import lattice_rule


def test_the_rule_is_at_the_nodes_and_ufl_tells_its_degrees_apart():
    mesh = UnitSquareMesh(1, 1)
    space = FunctionSpace(mesh, "DG", 2, variant="equispaced")
    measures = [dx(scheme=lattice_rule(mesh.ufl_cell(), 2, degree)) for degree in (2, 3)]
    forms = [TrialFunction(space) * TestFunction(space) * measure for measure in measures]
    with warnings.catch_warnings(action="error"):
        assert forms[0].signature() != forms[1].signature()
    assert np.allclose(assemble(forms[0]).petscmat[:, :], np.eye(12) / 12)
