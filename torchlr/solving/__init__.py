"""What all solvers share: the entry points, the checks of a result, and Solution."""
