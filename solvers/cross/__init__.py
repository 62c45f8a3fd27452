"""Cross approximation: a tensor from few of its entries."""
