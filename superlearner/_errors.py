"""The one error and the one warning that all three packages raise."""

import os
import sys
import warnings
from types import FrameType


class InputError(ValueError):
    """Input that cannot be analysed. The message names the column, the rows and the remedy.

    Examples
    --------
    >>> from superlearner import SuperLearnerRegressor
    >>> SuperLearnerRegressor(library=[]).fit([[0], [1], [2]], [0, 1, 2])
    Traceback (most recent call last):
    superlearner._errors.InputError: The library is empty. Name at least one learner, such as 'glm'.
    """


class AnalysisWarning(UserWarning):
    """Something was imputed, bounded or left out, or a result should not be trusted.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", AnalysisWarning)  # stop at the first one
    """


def warn(*notes: str) -> None:
    """Raise each note as an `AnalysisWarning`, at the first line outside this package."""
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        frame, depth = frame.f_back, depth + 1
    for note in notes:
        warnings.warn(note, AnalysisWarning, stacklevel=depth)
