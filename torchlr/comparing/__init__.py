"""Comparing formats, solvers and settings, each run in a process of its own."""
