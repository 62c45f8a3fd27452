"""Crosses, which `cross`, `surrogate` and `apply` drive: a tensor from few of its entries."""
