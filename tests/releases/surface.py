"""List the documented names and arguments of the semidml that is imported.

To record a release, check it out and run ``python tests/releases/surface.py > tests/releases/<commit>.txt``.
Each line is a name, followed by its arguments if it takes any. ``=`` marks one that may be left out.
"""

import dataclasses
import inspect
import pkgutil
import re
from pathlib import Path

import semidml

MARKS = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}


def arguments(function):
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    words = []
    for each in parameters:
        if each.kind is each.KEYWORD_ONLY and not any(word.startswith("*") for word in words):
            words.append("*")
        words.append(MARKS.get(each.kind, "") + each.name + "=" * (each.default is not each.empty))
    return words


def is_ours(value):
    return getattr(value, "__module__", "").startswith("semidml")


def members(kind):
    """Yield the public names that our own classes give a class, and its documented attributes."""
    for owner in filter(is_ours, kind.__mro__):
        yield from (
            name for name in vars(owner) if not name.startswith(("_", "set_fit_", "set_score_", "set_predict_"))
        )
    if dataclasses.is_dataclass(kind):
        yield from (field.name for field in dataclasses.fields(kind) if not field.name.startswith("_"))
    yield from (name for name in getattr(kind, "__annotations__", ()) if not name.startswith("_"))


def names(path):
    """Yield a documented name, and those in it."""
    value = pkgutil.resolve_name(path)
    yield path
    if inspect.ismodule(value):
        own = [name for name, each in vars(value).items() if getattr(each, "__module__", None) == path]
        for name in getattr(value, "__all__", own):
            yield from names(f"{path}.{name}") if not name.startswith("_") else ()
    elif inspect.isclass(value):
        yield from (f"{path}.{name}" for name in members(value))


def describe(path):
    """Return a name's arguments, or None if it is not called. Raise AttributeError if it is gone."""
    owner, _, name = path.rpartition(".")
    kind = pkgutil.resolve_name(owner) if owner else None
    if inspect.isclass(kind) and not hasattr(kind, name) and name in members(kind):  # set on each instance
        return None
    value = pkgutil.resolve_name(path)
    is_called = (
        inspect.isfunction(value)
        or inspect.ismethod(value)
        or (inspect.isclass(value) and not issubclass(value, Exception))
    )
    return arguments(value) if is_called else None


def surface():
    api = (Path(semidml.__file__).parents[2] / "docs" / "api.md").read_text("utf-8")
    paths = {name for path in ["semidml", *re.findall(r"^::: (\S+)", api, re.MULTILINE)] for name in names(path)}
    return {path: describe(path) for path in sorted(paths)}


if __name__ == "__main__":
    for path, words in surface().items():
        print(path if words is None else f"{path}({', '.join(words)})")
