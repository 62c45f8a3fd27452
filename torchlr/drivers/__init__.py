"""`solve`, `minimize` and the cross: each runs a solver, and judges its result."""
