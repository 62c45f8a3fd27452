"""Warnings and exceptions."""


class ConvergenceWarning(RuntimeWarning):
    """A solver stopped short of its tolerance, and returned its best iterate."""


class SingularMatrixError(ValueError):
    """A matrix that had to be factorised has no inverse."""


class ModelError(ValueError):
    """A user's model raised an error, or returned NaN or the wrong shape.

    `point` holds the inputs at which it did, where they are known. From `surrogate`, `runs` is the
    pair of the points and the values of all runs that had finished, which `x0` takes.
    """

    point: object = None
    runs: object = None


class ServerError(ConnectionError):
    """The server of a model is down. That is no failure of a run, and is never skipped."""

    runs: object = None
