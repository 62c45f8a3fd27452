"""The LowRankTensor interface, and the functions that work on any format."""
