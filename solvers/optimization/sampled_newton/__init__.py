"""Newton's method for a mean or a risk of a model, which three optimisers share.

`method` gives the loop of `sampled` its steps and its measure of optimality. A tensor joins the
samples as a control variate once that is cheaper than more of them.
"""
