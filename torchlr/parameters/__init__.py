"""Uncertain parameters: their grids and statistics."""
