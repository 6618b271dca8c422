"""Operators that turn a derivative into a direction of the right smoothness."""
