"""Shared by the tests that follow each message's remedy.

A case names a message by a phrase from the source, with {} for what is put into it. Then comes a job that brings the
message about, and the same job after each remedy that it offers.
"""

import ast
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import has_sampling_score, study_and_census
from sklearn.linear_model import LinearRegression, LogisticRegression

from semidml import BiasWarning, DoubleMLSemiData, DoubleMLSemiIRM, SemiDMLWarning

STUDY, CENSUS = study_and_census(m=400, l=500)
CENSUS = CENSUS.reset_index(drop=True)
X = list(CENSUS)
EFFECT = 2
ROW = np.arange(len(STUDY))
LINEAR = {"ml_g": LinearRegression(), "ml_m": LogisticRegression(), "ml_s": LogisticRegression(), "n_folds": 2}
#: Stands for an argument that is not given.
DEFAULT = object()


def job(frame=STUDY, unlabeled=CENSUS, *, data=None, kind=DoubleMLSemiIRM, fit=None, then=None, truth=EFFECT, **model):
    """Return a function that fits, checks the estimate against the truth, and calls ``then`` with the model."""

    def run():
        given = unlabeled() if callable(unlabeled) else unlabeled
        roles = {"y_col": "y", "d_cols": "d", "unlabeled": given} | (data or {})
        built = frame() if callable(frame) else DoubleMLSemiData(frame, **roles)
        settings = LINEAR | {"random_state": 0} | ({"beta": 0.0} if built.design == "two-sample" else {}) | model
        if "ml_s" not in model and not has_sampling_score(built, settings | {"same_population": False}):
            del settings["ml_s"]
        if "ml_m" not in model and len(built.table.levels) == 1:
            del settings["ml_m"]
        fitted = kind(built, **{name: value for name, value in settings.items() if value is not DEFAULT})
        fitted.fit(**fit or {})
        if then is not None:
            then(fitted)
        return fitted.result, truth

    return run


def file(content, name="census.csv"):
    """Return a function that writes a file in the current folder."""

    def write():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
        return name

    return write


def _outcome(run):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = run()
    return value, [each for each in caught if issubclass(each.category, SemiDMLWarning)]


def follow(phrase, broken, *mended):
    """The message appears. After each remedy it is gone, no other has taken its place, and the estimate is right."""
    pattern = ".*".join(map(re.escape, phrase.split("{}")))
    try:
        said = " ".join(str(each.message) for each in _outcome(broken)[1])
    except (ValueError, TypeError, OSError, NotImplementedError, ImportError) as error:
        said = str(error)
    assert re.search(pattern, said, re.DOTALL), said
    assert mended
    for run in mended:
        value, caught = _outcome(run)
        texts = [str(each.message) for each in caught]
        assert not [text for text in texts if re.search(pattern, text)]
        assert all(each.category is BiasWarning for each in caught), texts
        if isinstance(value, tuple) and hasattr(value[0], "effect") and value[1] is not None:
            result, truth = value
            assert abs(result.effect - truth) < 4 * result.se


def each_of(cases):
    return pytest.mark.parametrize("case", cases, ids=[case[0][:50] for case in cases])


_VERBS = (
    "add|allow|analyse|apply|ask|build|call|check|choose|close|code|collect|convert|correct|count|define|delete|divide|"
    "drop|fill|fix|give|impute|install|keep|label|leave|look|lower|merge|name|narrow|pass|plan|put|raise|read|recode|"
    "record|remove|rename|repair|replace|report|restore|restrict|return|say|set|spread|subclass|train|unpack|use|"
    "widen|wrap|write"
)


def _texts(node):
    if isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else "{}" for part in node.values)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):  # a docstring
        for child in ast.iter_child_nodes(node):
            yield from _texts(child)


def remedies_in_source():
    """Return every text in the package that tells the user to do something."""
    paths = sorted((Path(__file__).parents[1] / "src").rglob("*.py"))
    texts = [text for path in paths for text in _texts(ast.parse(path.read_text("utf-8")))]
    order = rf"(^ ?|[.:;] |, so |\b(If|For|To) [^.]*)\b(?i:{_VERBS}) .*\. ?$"
    return [text for text in texts if re.search(order, text)]
