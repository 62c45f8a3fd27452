"""Methods without tensors, which `compare` and the benchmarks set beside the built-in problems.

To be fair they use the solvers' own steps, products and factorisations. So, unlike the problems,
they reach behind the public names.
"""
