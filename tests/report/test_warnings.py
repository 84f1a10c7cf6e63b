"""One cause gets one warning, which names it."""

import numpy as np
import pandas as pd
import pytest
from causaldata import nhefs, nsw_mixtape
from helpers import codes, external, semi, study_and_census, warned
from hypothesis import given
from hypothesis import strategies as st

from semidml import DoubleMLSemiData, DoubleMLSemiIRM
from semidml.diagnostics.missing_codes import missing_codes

STUDY, CENSUS = study_and_census()
SETTINGS = [{}, {"ml_s": None, "n_rep": 2}, {"riesz": "kl"}, {"score": "ATT", "refine": "tmle"}, {"beta": None}]
each_setting = pytest.mark.parametrize("settings", SETTINGS, ids=str)


def model(study=STUDY, census=CENSUS, cluster_cols=None, **settings):
    return semi(DoubleMLSemiData(study, "y", "d", unlabeled=census, cluster_cols=cluster_cols), **settings)


def the_warning(*args, **settings):
    (finding,) = warned(lambda: model(*args, **settings).fit())
    return finding


@each_setting
@pytest.mark.parametrize("census", [CENSUS + np.array([0, 3, 0]), CENSUS * [1, 4, 1]], ids=["mean", "spread"])
def test_a_shifted_covariate(census, settings):
    warning = the_warning(census=census, **settings)
    assert warning.code == "weak_overlap" and "income" in warning.columns and "'score'" not in warning


def test_the_symptoms_are_in_the_diagnostics():
    fitted = model(census=CENSUS + np.array([3, 0, 0]))
    assert codes(warned(fitted.fit)) == ["weak_overlap"]
    findings = fitted.diagnostics().findings
    assert len(findings) > 3 and all(finding.explained_by for finding in findings if finding.matters)


@pytest.mark.parametrize("settings", SETTINGS[:3], ids=str)
def test_a_value_that_one_arm_lacks(settings):
    study = STUDY.assign(veteran=(STUDY["d"] == 0) & (STUDY.index % 5 == 0))
    text = the_warning(study, CENSUS.assign(veteran=CENSUS.index % 10 == 0), **settings)
    assert (text.code, text.columns) == ("weak_overlap", ("veteran",))
    assert "10% of the target has 'veteran' other than 0" in text and "treated arm" in text


@each_setting
@pytest.mark.parametrize(("sample", "name", "code"), [(1, "score", -999), (0, "age", 9999), (0, "y", -99)])
def test_a_code_for_missing(sample, name, code, settings):
    frames = [STUDY.copy(), CENSUS.copy()]
    frames[sample].loc[frames[sample].index[::50], name] = code
    warning = the_warning(*frames, **settings)
    assert (warning.code, warning.columns) == ("missing_code", (name,)) and f" {code}" in warning


RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (RNG.integers(2, size=500), [9]),
        (RNG.integers(1, 4, size=500), [8, 9]),
        (RNG.integers(1, 6, size=500), [9]),
        (RNG.integers(1, 6, size=500), [8]),
        (RNG.integers(1, 6, size=500), [-1]),
        (RNG.integers(18, 77, size=500), [99]),
        (np.repeat([8, 11, 11.5, 12, 14, 16, 17, 18], 60), [99]),
        (RNG.integers(21, size=500), [97, 98, 99]),
        (RNG.integers(18, 90, size=500), [-1]),
        (RNG.lognormal(10, 1, 500), [-9]),
        (RNG.lognormal(10, 1, 500).round(), [9999]),
        (RNG.normal(25, 4, 500).astype("float32"), [np.float32(99.9)]),
    ],
)
def test_codes_of_many_kinds(values, codes):
    assert missing_codes(values.astype(float)) == []
    assert missing_codes(np.append(values, np.repeat(codes, 20)).astype(float)) == codes


@given(st.sampled_from([0.5, 2, 5, 40, 90, 1000, 9990]), st.integers(0, 999))
def test_counts_hold_no_codes(mean, seed):
    assert missing_codes(1.0 * np.random.default_rng(seed).poisson(mean, 300)) == []


def test_real_columns_hold_no_codes():
    for dataset in (nhefs, nsw_mixtape):
        numbers = dataset.load_pandas().data.select_dtypes("number")
        assert not [name for name in numbers if missing_codes(numbers[name].to_numpy(float))]


def test_one_row_that_carries_the_variance():
    fitted = model(STUDY.assign(y=STUDY["y"].mask(STUDY.index == 7, 400.0)))
    (warning,) = warned(fitted.fit)
    assert (
        (warning.code, warning.columns) == ("outlier", ("y",)) and "number 7" in warning and "400" in warning.personal
    )
    shares, expected = fitted.diagnostics().influential_rows["share of variance"], fitted.psi.ravel() ** 2
    assert shares.index.tolist() == np.argsort(-expected)[:5].tolist()
    np.testing.assert_allclose(shares, expected[shares.index] / expected.sum())
    assert "number 805" in the_warning(census=CENSUS.assign(age=CENSUS["age"].mask(CENSUS.index == 805, 5000.0)))


def test_an_arm_that_is_nearly_one_cluster():
    villages = np.where((STUDY["d"] == 1) & (STUDY.index % 10 > 0), 0, STUDY.index % 60)
    frames = STUDY.assign(village=villages), CENSUS.assign(village=100 + CENSUS.index % 200)
    text = the_warning(*frames, cluster_cols="village", n_folds=3, refine="balance")
    assert text.code == "one_cluster" and "'village', worth 1.2" in text


@pytest.mark.parametrize("columns", [["house", "village"], ["village", "house"]])
def test_nested_clusters(columns):
    frames = (frame.assign(house=frame.index // 4, village=frame.index // 20) for frame in (STUDY, CENSUS))
    assert "'house' is nested in 'village'" in the_warning(*frames, cluster_cols=columns, n_folds=2)


@pytest.mark.parametrize(
    ("name", "settings"), [("ml_s", {"beta": 1.0}), ("ml_m", {"riesz": "kl"}), ("ml_s", {"riesz": "kl"})]
)
def test_given_predictions_that_go_unused(name, settings):
    values = np.full(2400, {"ml_m": 0.5, "ml_s": 1 / 3}[name])
    (warning,) = warned(lambda: model(**settings).fit(external_predictions=external(**{name: values})))
    assert warning.code == "unused_values" and f"['{name}']" in warning


def test_a_mistyped_covariate_is_named():
    text = the_warning(STUDY.assign(income=STUDY["income"].mask(STUDY.index == 7, 500.0)))
    assert (text.code, text.columns) == ("stray_value", ("income",)) and "number 7" in text and "500" in text.personal


def test_one_cluster_that_carries_the_variance():
    study = STUDY.assign(village=STUDY.index // 5, y=STUDY["y"] + 100 * (STUDY.index // 5 == 3) * (2 * STUDY["d"] - 1))
    assert "One cluster, 'village' = 3" in the_warning(study, CENSUS.assign(village=CENSUS.index // 5), "village")


def test_a_hole_is_not_blamed_on_what_the_survey_oversampled():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"age": rng.normal(size=1500), "oversampled": rng.integers(2, size=1500)})
    rows["weight"] = np.where(rows["oversampled"], 1, 20)
    rows["d"] = rng.binomial(1, np.where(rows["age"] < -0.7, 0, 0.5))
    rows["y"] = rows["age"] + rng.normal(size=1500)
    data = DoubleMLSemiData(rows, "y", "d", ["age", "oversampled"], sample_weights="weight")
    fitted = DoubleMLSemiIRM(data, n_rep=1, random_state=0)
    assert codes(warned(fitted.fit)) == ["weak_overlap"]
    hole = next(finding for finding in fitted.diagnostics().findings if finding.code == "hole")
    assert hole.columns == ("age",)
