"""Linear and nonlinear solvers on PETSc matrices and vectors."""
