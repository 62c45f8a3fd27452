"""Warnings and exceptions."""


class ConvergenceWarning(RuntimeWarning):
    """A solver stopped short of its tolerance, and returned its best iterate."""


class SingularMatrixError(ValueError):
    """A matrix that had to be factorised has no inverse."""


class ModelError(ValueError):
    """A user's model raised an error, or returned NaN or the wrong shape.

    `point` holds the inputs at which it did, where they are known.
    """

    point: object = None
