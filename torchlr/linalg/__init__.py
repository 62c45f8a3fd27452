"""Dense and sparse linear algebra that knows nothing of tensor formats."""
