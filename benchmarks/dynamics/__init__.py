"""Time, eigenvalues and nonlinear equations, each beside its baseline. Run them on one thread."""
