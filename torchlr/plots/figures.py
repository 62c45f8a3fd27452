"""The size and layout that most plots share."""

from matplotlib.figure import Figure


def new_figure() -> Figure:
    return Figure(figsize=(5.6, 4.6), layout="constrained")
