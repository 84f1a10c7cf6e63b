"""The sentences that say when a table's limits are not the normal ones."""

from collections.abc import Iterable

import numpy as np

from semidml.inference.repeated import Repeated

_VISIBLE_SKEWNESS = 0.035  # it lengthens one side of a 95% interval by a twentieth of a standard error


def limits_note(inferences: Iterable[Repeated]) -> str:
    """Describe the reference distributions of some lines. With the normal one alone there is nothing to say."""
    reps = [rep for inference in inferences for rep in inference.reps]
    students = [(rep.reference, ~rep.is_normal & ~rep.has_few_events & ~np.isnan(rep.se)) for rep in reps]
    df = np.concatenate([np.empty(0), *(reference.df[own] for reference, own in students)])
    sentences = []
    if len(df):
        numbers = " to ".join(dict.fromkeys(f"{value:,.0f}" for value in (df.min(), df.max())))
        is_skewed = any((reference.skewness[own] > _VISIBLE_SKEWNESS).any() for reference, own in students)
        subject = "Limits and p-values" if all(own.all() for _, own in students) else "Some limits and p-values"
        sentences.append(
            f"{subject} allow for a small sample: they use Student's t with {numbers} "
            f"{'degree' if numbers == '1' else 'degrees'} of freedom"
            f"{', and are longer on the side of the skewed tail' if is_skewed else ''}."
        )
    if any(rep.has_few_events.any() for rep in reps):
        sentences.append(
            "An arm has few events or non-events for its weights, so limits and tests are those for rare events, and "
            "do not follow from the standard error."
        )
    return " ".join(sentences)
