"""The optimiser of a model's risk on samples. `loop` has the algorithm, and is where to start.

Newton's method (`sampled_newton`), sequential quadratic programming (`sampled_sqp`) and Gauss and
Newton's method (`reduced_basis`) each give it a step and a measure of optimality: see `method`.
"""
