"""Linear operators on low-rank tensors, and their preconditioners."""
