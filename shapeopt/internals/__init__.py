"""The one home of every private or patched part of Firedrake, PyOP2, UFL and pyadjoint.

Each part has a test in tests/internals, which fails when upstream changes it.
"""
