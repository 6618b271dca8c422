"""The PETSc options that cashocs gets in 3D: the fastest of those that README.md lists."""

# Every solve starts from the last solution.
WARM = {"ksp_initial_guess_nonzero": True, "ksp_max_it": 1000}


def boomeramg(prefix=""):
    """A symmetric V-cycle with one Gauss-Seidel sweep each way, on sparse coarse levels."""
    options = {
        "coarsen_type": "HMIS",
        "interp_type": "ext+i",
        "P_max": 4,
        "strong_threshold": 0.25,
        "agg_nl": 1,
        "relax_type_down": "SOR/Jacobi",
        "relax_type_up": "backward-SOR/Jacobi",
        "no_CF": None,
    }
    named = {f"{prefix}pc_hypre_boomeramg_{name}": value for name, value in options.items()}
    return named | {f"{prefix}pc_type": "hypre"}


def _for_all_solves(state):
    return {
        "ksp_options": WARM | state,
        "adjoint_ksp_options": WARM | state | {"ksp_rtol": 1e-3},
        "gradient_ksp_options": {"ksp_type": "cg", "ksp_rtol": 1e-5, "pc_type": "icc"},
    }


STOKES = _for_all_solves(
    {
        "ksp_type": "fgmres",
        "ksp_gmres_restart": 50,
        "ksp_rtol": 1e-7,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_fact_type": "lower",
        # This spares the assembly of a second matrix for the pressure's mass.
        "pc_fieldsplit_schur_precondition": "selfp",
        "fieldsplit_0_ksp_type": "preonly",
        **boomeramg("fieldsplit_0_"),
        "fieldsplit_1_ksp_type": "preonly",
        "fieldsplit_1_pc_type": "jacobi",
    }
)
ELASTICITY = _for_all_solves({"ksp_type": "cg", "ksp_rtol": 1e-4, **boomeramg()})
