"""Readers and writers of mesh files. They need no Firedrake."""
