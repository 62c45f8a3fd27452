"""The algorithms that hierarchical Tucker and Tucker share, on the networks of `linalg.trees`."""
