"""The optimiser of a model's risk on samples. `loop` has the algorithm, and is where to start.

Newton's method (`sampled_newton`) and sequential quadratic programming (`sampled_sqp`) each give it
a step and a measure of optimality, as `method` describes.
"""
