"""Turn library entries into named learners."""

import difflib
from collections.abc import Callable
from typing import Any

from ._errors import InputError
from ._learners.adapter import Adapter
from ._learners.base import Learner
from ._learners.boosting import Boosting
from ._learners.glm import GLM, InteractionGLM
from ._learners.mean import Mean
from ._learners.nnet import NeuralNet
from ._learners.stepwise import Stepwise

DEFAULT_LIBRARY = ("mean", "glm", "glm_interaction", "stepwise", "nnet", "xgboost")

_BUILT_IN: dict[str, Callable[..., Learner]] = {
    "mean": Mean,
    "glm": GLM,
    "glm_interaction": InteractionGLM,
    "stepwise": Stepwise,
    "nnet": NeuralNet,
    "xgboost": Boosting,
}


def resolve_library(library: Any) -> dict[str, Learner]:
    """Accept None, one entry, or a list of entries: names, estimators and (name, either) pairs."""
    if library is None:
        library = DEFAULT_LIBRARY
    entries = list(library) if isinstance(library, list | tuple) and not _is_pair(library) else [library]
    if not entries:
        raise InputError("The library is empty. Name at least one learner, such as 'glm'.")
    learners: dict[str, Learner] = {}
    for entry in entries:
        name, learner = (
            entry if isinstance(entry, tuple) and len(entry) == 2 else (_default_name(entry), entry)
        )
        if name in learners and isinstance(entry, tuple | str):
            raise InputError(f"The library has two learners named {name!r}. Rename one with (name, learner).")
        unique, copy = name, 1
        while unique in learners:
            copy += 1
            unique = f"{name}_{copy}"
        learners[unique] = _as_learner(learner)
    return learners


def _is_pair(entry: Any) -> bool:
    return (
        isinstance(entry, tuple)
        and len(entry) == 2
        and isinstance(entry[0], str)
        and not isinstance(entry[1], str | tuple)
    )


def _default_name(entry: Any) -> str:
    return entry if isinstance(entry, str) else type(entry).__name__


def _as_learner(entry: Any) -> Learner:
    if isinstance(entry, Learner):
        return entry
    if isinstance(entry, str):
        if entry not in _BUILT_IN:
            nearest = difflib.get_close_matches(entry, _BUILT_IN, n=1, cutoff=0)[0]
            raise InputError(f"There is no learner named {entry!r}. The nearest is {nearest!r}.")
        return _BUILT_IN[entry]()
    if isinstance(entry, type) or not hasattr(entry, "fit"):
        raise InputError(
            f"{entry!r} is not a learner. Give a name, an estimator object, or (name, estimator)."
        )
    return Adapter(entry)
