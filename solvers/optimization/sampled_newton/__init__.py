"""Newton's method for a mean or a risk of a model, which three optimisers share.

It starts from a few samples, and takes more as the gradient falls to their noise. A tensor joins
them as a control variate once that is cheaper. `iteration` has the loop, and is where to start.
"""
