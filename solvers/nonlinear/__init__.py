"""What the optimisers of a nonlinear `Model` share."""
