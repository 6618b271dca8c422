"""States, functionals, constraints and their adjoints."""
