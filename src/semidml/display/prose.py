"""Lists and labels for sentences and tables."""

from collections.abc import Hashable
from itertools import count


def listed(items: list[str]) -> str:
    """Join some items as a sentence does."""
    separator = "; " if any(", " in item for item in items) else ", "
    return " and ".join(filter(None, [separator.join(items[:-1]), *items[-1:]]))


def distinct_labels(labels: list[Hashable]) -> list[Hashable]:
    """Add a number to a label that repeats an earlier one, so that each names one line of a table."""
    taken = set(labels)
    kept: dict[Hashable, None] = {}
    for label in labels:
        unique = label
        if label in kept:
            numbered = (f"{label} ({number})" for number in count(2))
            unique = next(text for text in numbered if text not in taken and text not in kept)
        kept[unique] = None
    return list(kept)


def sentence_case(text: str) -> str:
    """Raise the first letter, and leave the others as they are."""
    return text[:1].upper() + text[1:]
