"""Warnings and exceptions."""


class ConvergenceWarning(RuntimeWarning):
    """A solver stopped short of its tolerance, and returned its best iterate."""


class SingularMatrixError(ValueError):
    """A matrix that had to be factorised has no inverse."""
