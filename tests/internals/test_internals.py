"""Each private or patched part of Firedrake still does what we use it for."""

import gc
import weakref

import numpy_adjoint  # noqa: F401 (for the numbers that assemble returns)
import pytest
from firedrake import *
from pyadjoint import Tape, continue_annotation, set_working_tape, stop_annotating
from pyop2 import compilation

import shapeopt as so
from shapeopt.internals import compiler, conditions, forms, meshes, solvers, sparsity, tapes
from shapeopt.internals.markers import allow_markers
from shapeopt.internals.taped_matrices import fresh_matrices

pytestmark = [pytest.mark.two_ranks, pytest.mark.quick]


@pytest.fixture
def V():
    return FunctionSpace(UnitSquareMesh(3, 3), "CG", 1)


@pytest.fixture
def tape():
    with set_working_tape(Tape()) as tape, stop_annotating():
        continue_annotation()
        yield tape


def test_an_assembler_can_be_used_again(V):
    u = Function(V)
    assembler = forms.get_assembler(u * dx)
    assert isinstance(assembler, forms.FormAssembler)
    assert [u.assign(k) and assembler.assemble() for k in (1, 2)] == pytest.approx([1, 2])


def test_a_mixed_form_splits_into_numbered_blocks(V):
    first, second = TestFunctions(V * V)
    assert [index for index, _ in forms.split_form((first + second) * dx)] == [(0,), (1,)]


def test_elements_show_their_parts():
    linear, bubble = FiniteElement("CG", triangle, 1), FiniteElement("B", triangle, 3)
    assert set(forms.inner_elements(linear + bubble)) == {linear, bubble}
    for wrapper in (BrokenElement(linear), RestrictedElement(linear, "facet")):
        assert list(forms.inner_elements(wrapper)) == [linear]
    assert not forms.inner_elements(linear) and not forms.has_mapped_basis(linear)
    assert forms.has_mapped_basis(FiniteElement("Argyris", triangle, 5))


def test_functions_show_their_views_and_their_changes(V):
    u = Function(VectorFunctionSpace(V.mesh(), "CG", 1))
    assert not forms.has_component_views(u)
    u.sub(0)
    assert forms.has_component_views(u)
    version = forms.version_of(u)
    assert u.dat.data_ro.sum() == 0 and forms.version_of(u) == version
    u.dat.data_wo[:] = 1
    assert forms.version_of(u) > version


def test_conditions_show_what_they_were_made_from(V):
    x, W = SpatialCoordinate(V.mesh()), V * VectorFunctionSpace(V.mesh(), "CG", 1)
    bc = DirichletBC(W.sub(1).sub(0), x[1] ** 2, 1)
    assert conditions.data_of(bc) == x[1] ** 2 and conditions.indices_of(bc) == (1, 0)
    u = Function(V).assign(1)
    assert conditions.modes_of(VectorSpaceBasis([u])) == [u]
    assert conditions.modes_of(VectorSpaceBasis(constant=True, comm=V.comm)) == [1.0]


def test_a_condition_acts_on_the_given_nodes_alone(V):
    nodes, u = DirichletBC(V, 0, 1).nodes, Function(V)
    conditions.condition_at(nodes, Function(V).assign(1), (1, 2)).apply(u)
    assert [assemble(u * ds(side)) for side in (1, 2)] == pytest.approx([1, 0])


def test_cells_and_facets_have_petscs_numbers(V):
    mesh, plex = V.mesh(), V.mesh().topology_dm
    assert sorted(meshes.cell_points(mesh)) == list(range(*plex.getHeightStratum(0)))
    points, cells, sides = meshes.owned_facets(mesh, "exterior")
    assert mesh.comm.allreduce(len(points)) == 12
    assert (mesh.cell_closure[cells[:, 0], 3 + sides] == points).all()
    assert {plex.getLabelValue(meshes.FACE_SETS_LABEL, point) for point in points} <= {1, 2, 3, 4}
    assert meshes.owned_facets(mesh, "interior")[1].shape[1] == 2


def test_a_mesh_is_made_from_cells_with_their_labels():
    corners = [[0.0, 0], [1, 0], [0, 1], [1, 1]]
    plex = meshes.plex_from_cell_list(2, [[0, 1, 2], [1, 2, 3]], corners, COMM_WORLD)
    plex.createLabel(meshes.CELL_SETS_LABEL)
    if COMM_WORLD.rank == 0:
        plex.setLabelValue(meshes.CELL_SETS_LABEL, 0, 7)
    assert assemble(1 * dx(7, domain=Mesh(plex))) == pytest.approx(0.5)


@pytest.mark.parametrize("deep", [False, True])
def test_a_moved_mesh_is_copied_at_its_shape_and_on_its_ranks(V, deep):
    mesh = V.mesh()
    mesh.coordinates.dat.data[:] *= 2
    with meshes.plex_at_current_shape(mesh) as plex:
        bare = meshes.bare_copy(plex, deep=deep)
        assert plex.hasLabel("pyop2_core") and not bare.hasLabel("pyop2_core")
        bare.setRefinementUniform(True)
        fine = meshes.partitioned_like(bare.refine(), mesh)
    assert assemble(1 * dx(fine)) == pytest.approx(4)
    assert fine.cell_set.size == 4 * mesh.cell_set.size


def test_a_refined_mesh_lets_go_of_its_parent():
    mesh = UnitSquareMesh(3, 3)
    marker = Function(FunctionSpace(mesh, "DG", 0)).assign(1)
    assert mesh.refine_marked_elements(marker)._adaptive_parent is mesh
    fine, parent = meshes.refined_alone(mesh, marker), weakref.ref(mesh)
    del mesh, marker
    for _ in range(3):
        gc.collect()
    assert parent() is None and fine.cell_set.size


def test_meshes_know_where_they_come_from(V):
    mesh, other = V.mesh(), UnitSquareMesh(2, 2)
    cloud = VertexOnlyMesh(mesh, [[0.3, 0.4]])
    assert meshes.is_point_cloud(cloud) and not meshes.is_point_cloud(mesh)
    for child in (cloud, Mesh(mesh.coordinates.copy(deepcopy=True))):
        assert meshes.derives_from(child, mesh) and not meshes.derives_from(child, other)


def test_a_solver_assembles_outside_its_solve(V):
    u = Function(V)
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(u * TestFunction(V) * dx, u))
    solver.solve()
    with solvers.inside(solver) as snes:
        snes.computeJacobian(snes.getSolution(), *snes.getJacobian()[:2])
        assert snes.getJacobian()[0].getRowSum().sum() == pytest.approx(1)


def test_real_blocks_show_their_entries(V):
    W = V * FunctionSpace(V.mesh(), "R", 0)
    (u, r), (v, s) = TrialFunctions(W), TestFunctions(W)
    nest = assemble((u * v + 2 * u * s + 3 * r * s) * dx, mat_type="nest").petscmat
    row = solvers.real_row(nest.getNestSubMatrix(1, 0))
    assert V.comm.allreduce(row.sum()) == pytest.approx(2)
    assert solvers.real_entry(nest.getNestSubMatrix(1, 1)) == pytest.approx(3)


def mixed_form():
    """With a space twice, an empty diagonal block, and blocks on outer and inner facets."""
    mesh = UnitSquareMesh(5, 4)
    spaces = [("CG", 2, 2), ("DG", 0, 3), ("CG", 2, 2)]
    W = MixedFunctionSpace([VectorFunctionSpace(mesh, f, k, dim=n) for f, k, n in spaces])
    (u, p, _), (v, q, s) = TrialFunctions(W), TestFunctions(W)
    return (inner(u, v) + p[0] * div(v)) * dx + inner(jump(p), jump(q)) * dS + inner(u, s) * ds


def assert_allocated_as_firedrake_would():
    assembler = forms.get_assembler(mixed_form(), mat_type="aij")
    ours = assembler.assemble(tensor=sparsity.allocate(assembler)).petscmat
    theirs = assemble(mixed_form(), mat_type="aij").petscmat
    assert ours.norm() == pytest.approx(theirs.norm())
    for count in ("nz_allocated", "nz_used"):
        assert ours.getInfo()[count] == theirs.getInfo()[count]


@pytest.mark.filterwarnings("error:Mixed matrices")
def test_a_mixed_matrix_is_counted_by_blocks(monkeypatch):
    blocks, block = [], sparsity._block
    monkeypatch.setattr(sparsity, "_block", lambda *where: blocks.append(where) or block(*where))
    assert_allocated_as_firedrake_would()
    assert len(blocks) == 9


def test_pyop2_counts_if_it_wants_more_of_a_block_than_we_give(monkeypatch):
    monkeypatch.setattr(sparsity, "_block", lambda *_: object())
    with pytest.warns(UserWarning, match="slower with this PyOP2"):
        assert_allocated_as_firedrake_would()


def test_the_compiler_is_identified_once_if_pyop2_allows(monkeypatch):
    assert hasattr(compilation, "_compiler")
    monkeypatch.setattr(compilation, "_compiler", None)
    compiler.identify_compiler_once(COMM_WORLD)
    assert compilation._compiler is not None
    monkeypatch.delattr(compilation, "_compiler")
    compiler.identify_compiler_once(COMM_WORLD)
    assert not hasattr(compilation, "_compiler")


def test_blocks_show_their_forms_and_can_be_changed(V, tape):
    u, v, bc = Function(V), TestFunction(V), DirichletBC(V, Function(V), 1)
    solve((u - 1) * v * dx == 0, u, bc)
    assemble(u * dx)
    *_, solving, assembling = tape.get_blocks()
    assert isinstance(solving, tapes.GenericSolveBlock) and tapes.expressions_of(solving)
    assert isinstance(assembling, tapes.AssembleBlock)
    assert tapes.expressions_of(assembling)[0].equals(u * dx)

    rewritten = []
    tapes.rewrite_residual(solving, lambda form: rewritten.append(form) or form)
    assembling.get_outputs()[0].adj_value = 1.0
    with stop_annotating():
        tape.evaluate_adj()
    assert rewritten

    class Ours(tapes.DirichletBCBlock):
        pass

    tapes.recast(tapes.block_of(bc), Ours)
    tapes.move_to_end(tape, tapes.block_of(bc))
    assert type(tape.get_blocks()[-1]) is Ours


def test_a_constant_matrix_is_assembled_again_for_each_recording(V, tape):
    u, factor = Function(V), Function(V).assign(1.0)
    a, L = factor * TrialFunction(V) * TestFunction(V) * dx, TestFunction(V) * dx
    solver = LinearVariationalSolver(LinearVariationalProblem(a, L, u, constant_jacobian=True))
    solver.solve()
    assert "update_adjoint" in solver._ad_solvers
    factor.dat.data[:] = 2
    with fresh_matrices():
        solver.solve()
        with pytest.raises(so.ShapeoptError, match="assembled matrix"):
            solve(assemble(a), u, assemble(L))
    assert u.dat.data_ro == pytest.approx(0.5)


def test_allowed_marker_may_be_named_without_any_facet():
    mesh = UnitSquareMesh(2, 2)
    allow_markers(mesh, [9])
    assert assemble(1 * ds((1, 9), domain=mesh)) == pytest.approx(1)
    assert not len(DirichletBC(FunctionSpace(mesh, "CG", 1), 0, 9).nodes)
