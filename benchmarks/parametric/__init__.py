"""Parametric PDEs that are not built in, solved with `grid=` and nothing else."""
