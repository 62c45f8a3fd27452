"""A user's own PDE: projected on a spatial basis, or solved under the law of its parameters."""
