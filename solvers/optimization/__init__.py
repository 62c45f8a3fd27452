"""Optimisers, which `minimize` drives."""
