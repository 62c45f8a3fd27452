"""Warnings and exceptions."""

import inspect
import warnings


class ConvergenceWarning(RuntimeWarning):
    """A solver stopped short of its tolerance, and returned its best iterate."""


class SingularMatrixError(ValueError):
    """A matrix that had to be factorised has no inverse."""


class ModelError(ValueError):
    """A user's model raised an error, or returned NaN or the wrong shape.

    `point` holds the inputs at which it did, where they are known. From `surrogate`, `runs` is the
    pair of the points and the values of all runs that had finished, which `x0` takes. From
    `minimize` it is their controls, points and values; of very many runs, only the last.
    """

    point: object = None
    runs: object = None


class ServerError(ConnectionError):
    """The server of a model is down. That is no failure of a run, and is never skipped."""

    runs: object = None


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Issue a warning at the user's line, however many calls of torchlr and torch lie between.

    Args:
        message: the cause, and what the user can do.
        category: the class of the warning.
    """
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("torchlr", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
