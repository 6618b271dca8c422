"""Making a new mesh of the same shape. It needs no Firedrake."""
