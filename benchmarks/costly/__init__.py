"""Designs under uncertainty as black boxes, on a budget of a few hundred runs."""
