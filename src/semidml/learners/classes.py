"""Reading ``predict_proba`` by the classes' labels, never by their places."""

from collections.abc import Hashable, Sequence

import numpy as np

from semidml._typing import Index, Inputs, Learner, Matrix
from semidml.data.values import identity, plain

ZERO_ONE = (0, 1)


def places(classes: Sequence[Hashable], levels: Sequence[Hashable]) -> Index | None:
    """Return each level's place among the classes, or None if they are not the same labels."""
    found = [
        place
        for level in levels
        for place, label in enumerate(classes)
        if identity(plain(label)) == identity(plain(level))
    ]
    return np.array(found) if len(found) == len(levels) == len(classes) else None


def probabilities(learner: Learner, x: Inputs, n_classes: int = 2) -> Matrix:
    """Return the probabilities of the classes 0, 1, ..., in that order."""
    name = type(getattr(learner, "estimator", learner)).__name__
    if not hasattr(learner, "predict_proba"):
        raise TypeError(f"{name} has no predict_proba. Pass a classifier that gives probabilities.")
    values = np.asarray(learner.predict_proba(x))
    if values.shape != (len(x), n_classes):
        raise ValueError(
            f"{name} gave probabilities of shape {values.shape}. Give a column for each of {n_classes} classes."
        )
    classes = getattr(learner, "classes_", None)
    if classes is None:
        return values
    order = places(np.ravel(classes).tolist(), range(n_classes))
    if order is None:
        raise ValueError(
            f"{name} has the classes {np.ravel(classes).tolist()}, so it is not certain which one is meant. "
            "Train it on 0 and 1 or, as ml_m, on the treatment's own levels."
        )
    return values[:, order]
