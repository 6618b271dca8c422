import pytest
from firedrake import *
from pyadjoint import Tape, continue_annotation, set_working_tape, stop_annotating

from shapeopt.internals.tapes import saving_before_updates

pytestmark = pytest.mark.quick


def test_firedrake_still_loses_the_value_before_an_update():
    def saved_input():
        u = Function(FunctionSpace(UnitSquareMesh(1, 1), "CG", 1)).assign(3)
        with set_working_tape(Tape()) as tape, stop_annotating():
            continue_annotation()
            u *= 2
        return tape.get_blocks()[-1].get_dependencies()[0].saved_output.dat.data_ro

    with saving_before_updates():
        assert saved_input() == pytest.approx(3)
    assert saved_input() == pytest.approx(6)
