"""Findings are data: each has a code, one table says which explains which, and each stays with its own fit."""

import copy
import pickle
import re
import threading
import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import codes, semi, study_and_census, warned
from sklearn.linear_model import LinearRegression

from semidml import DoubleMLSemiData
from semidml.diagnostics.explanations import CODES, RULES
from semidml.diagnostics.review import explained
from semidml.report import Finding

ROOT = Path(__file__).parents[2]
STUDY, _ = study_and_census(m=300, l=1)
CODED = STUDY.assign(y=STUDY["y"].mask(STUDY.index % 50 == 0, -999))


def test_the_source_the_table_and_the_manual_have_the_same_codes():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "src").rglob("*.py"))
    assert set(re.findall(r'(?:Finding\(\s*|code ?= ?)"(\w+)"', source)) == set(CODES)
    assert re.findall(
        r"^\| `(\w+)` \|", (ROOT / "docs/warnings/codes.md").read_text("utf-8").split("| Code |")[1], re.MULTILINE
    ) == list(CODES)
    assert {code for rule in RULES for code in [*rule.causes, *(rule.symptoms or ())]} <= set(CODES)


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        ([("missing_code", 9, "x"), ("stray_value", 9, "x")], [None, "missing_code"]),
        ([("missing_code", 9, "x"), ("stray_value", 9, "z")], [None, None]),
        ([("missing_code", 0.1, "x"), ("stray_value", 9, "x")], [None, None]),
        ([("missing_code", 9, "x"), ("hole", 9, "z")], [None, "missing_code"]),
        ([("missing_code", 9, "y"), ("hole", 9, "z")], [None, None]),
        ([("few_events", 0, "y"), ("outlier", 9, "y")], [None, "few_events"]),
        ([("weak_overlap", 2, "x"), ("learner_bias", 1, "x")], [None, "weak_overlap"]),
        ([("weak_overlap", 2, "x"), ("learner_bias", 3, "x")], [None, None]),
        ([("missing_code", 9, "x"), ("learner_bias", 3, "x")], [None]),
        ([("outcome_copy", 9, "x"), ("a plugin's", 9, "z")], [None, "outcome_copy"]),
    ],
)
def test_the_table_of_explanations(found, expected):
    findings = [Finding(code, code, stake=stake, columns=(column,)) for code, stake, column in found]
    assert [finding.explained_by for finding in explained(findings, "y")] == expected


@pytest.mark.parametrize("travel", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_a_finding_is_its_sentence_and_keeps_its_fields(travel):
    (warning,) = warned(semi(DoubleMLSemiData(CODED, "y", "d")).fit)
    finding = travel(warning)
    assert (finding.code, finding.columns, finding.stake) == ("missing_code", ("y",), np.inf)
    assert finding == finding.text and "-999" in " ".join([finding]) and finding.remedy in finding.message


def test_each_threads_fit_keeps_its_own_warnings():
    """The two fits take turns, so that each warns while the other is inside a learner."""
    turns = threading.Barrier(2, timeout=60)

    class Talking(LinearRegression):
        def fit(self, X, y, sample_weight=None):
            turns.wait()
            warnings.warn(f"from {threading.current_thread().name}", stacklevel=1)
            turns.wait()
            return super().fit(X, y, sample_weight)

    own, other = (
        semi(DoubleMLSemiData(rows, "y", "d"), Talking(), n_folds=2, random_state=None) for rows in (STUDY, CODED)
    )
    thread = threading.Thread(target=other.fit, name="other")
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = lambda *_: None
        thread.start()
        own.fit()
        thread.join()
    assert list(own.result.warnings) == [f"from {threading.current_thread().name}"]
    assert (
        codes(other.result.warnings) == ["missing_code", "other_warning"] and other.result.warnings[1] == "from other"
    )
