"""Statements of optimisation problems, which `minimize` takes."""
