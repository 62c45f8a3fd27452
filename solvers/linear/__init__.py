"""Solvers of A x = b, which `solve` drives."""
