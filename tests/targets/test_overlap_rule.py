"""The rule that says whom the study can speak for."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import allow_overlap, semi, study_and_census, warnings_of
from hypothesis import given, settings
from hypothesis import strategies as st

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, DoubleMLSemiIRM, OverlapWarning
from semidml.analyses.conditions import Bins

STUDY, CENSUS = study_and_census(m=1000, l=2000)
YOUNG = STUDY[STUDY["age"] < 0.5]


def transported(study, census, **settings):
    data = DoubleMLSemiData(study, "y", "d", unlabeled=census)
    return DoubleMLSemiIRM(data, beta=0.0, n_folds=3, random_state=0, **settings)


def rule_of(model):
    with pytest.warns(OverlapWarning, match=r"overlap_rule\(\) finds one"):
        model.fit()
    return model.overlap_rule()


def test_it_finds_an_eligibility_limit_and_ends_the_warning():
    rule = rule_of(transported(YOUNG, CENSUS))
    assert rule.query.startswith("age <= 0.") and " and " not in rule.query
    kept = CENSUS.query(rule.query)
    assert rule.share == pytest.approx(len(kept) / len(CENSUS)) and 0.6 < rule.share < 0.75
    assert rule.se == pytest.approx(transported(YOUNG, kept).fit().se[0], rel=0.15)
    assert rule.table.loc["mean of age", "kept"] == pytest.approx(kept["age"].mean())
    assert rule.query in repr(rule) and "age &lt;= 0." in rule._repr_html_()


@allow_overlap
@pytest.mark.parametrize("finite", [False, True])
def test_the_error_to_expect_follows_a_surveys_design(finite):
    band = pd.qcut(CENSUS["age"], 15, labels=False)
    census = CENSUS.assign(band=band, psu=np.arange(len(CENSUS)) % 2)

    def fit(weights):
        design = {"strata_cols": "band", "cluster_cols": "psu", "unlabeled_weights": weights}
        return semi(DoubleMLSemiData(YOUNG, "y", "d", unlabeled=census, **design), finite_population=finite).fit()

    rule = fit(None).overlap_rule()
    again = fit(1.0 * census.eval(rule.query))
    assert "survey weight 0" in rule.verdict and not again.result.warnings
    assert rule.se == pytest.approx(again.se[0], rel=0.15)


def test_it_reads_no_outcome():
    noise = np.random.default_rng(1).normal(size=len(YOUNG))
    one, other = (
        rule_of(transported(YOUNG.assign(y=y), CENSUS)) for y in (YOUNG["y"], noise + 9 * YOUNG["score"] ** 2)
    )
    assert one.query == other.query
    pd.testing.assert_frame_equal(one.table, other.table)


def test_with_good_overlap_it_keeps_everyone():
    census = CENSUS.assign(age=CENSUS["age"] + 0.3)
    model = transported(STUDY, census).fit()
    rule = model.overlap_rule()
    assert (rule.share, rule.se) == (1, model.se[0])
    assert len(census.assign(age=pd.array([None, *census["age"][1:]], "Float64")).query(rule.query)) == len(census)


def test_it_serves_arms_that_do_not_overlap():
    arm = np.random.default_rng(0).integers(3, size=len(STUDY))
    rows = STUDY.assign(d=np.where((arm == 2) & (STUDY["income"] < -0.5), 0, arm))
    models = [DoubleMLSemiAPOS(DoubleMLSemiData(rows, "y", "d"), n_folds=3, random_state=0)]
    rule = rule_of(models[0])
    assert rule.query.startswith("income > -0.") and "Apply the query to all rows, fit" in rule.verdict
    assert not warnings_of(DoubleMLSemiAPOS(DoubleMLSemiData(rows.query(rule.query), "y", "d"), random_state=0).fit)


@pytest.mark.parametrize("name", ["age at entry", "patient's age", 'the "age"', "class", "âge (years)", "a#b-c"])
def test_names_and_levels_survive_in_the_query(name):
    levels = np.array(["St. Mary's", 'the "east"', "back\\slash", "New & untried"])
    study = YOUNG.assign(**{"the site": levels[np.arange(len(YOUNG)) % 3]}).rename(columns={"age": name})
    census = CENSUS.assign(**{"the site": levels[np.arange(len(CENSUS)) % 4]}).rename(columns={"age": name})
    census["the site"] = census["the site"].str.upper()
    model = semi(DoubleMLSemiData(study, "y", "d", unlabeled=census), n_folds=2)
    if pd.__version__.startswith("2.") and {"'", "#"} & set(name):  # no query of pandas 2 can name these
        with pytest.raises(ValueError, match="Give those columns plain text as names"):
            rule_of(model)
        return
    rule = rule_of(model)
    kept = census.query(rule.query)
    assert rule.share == pytest.approx(len(kept) / len(census))
    assert kept[name].max() < 0.7 and set(kept["the site"]) == set(np.char.upper(levels[:3]))


@pytest.mark.filterwarnings("ignore:Engine has switched")
@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from(["float", "Int64", "bool", "text", "bands"]), st.booleans())
def test_any_condition_keeps_the_rows_that_its_query_does(seed, kind, has_missing):
    rng = np.random.default_rng(seed)
    values = pd.Series(rng.normal(size=200) * 10.0 ** rng.integers(-3, 5), name="a b")
    column = {
        "float": values,
        "Int64": values.rank(pct=True).mul(rng.integers(2, 90)).round().astype("Int64"),
        "bool": (values > 0).astype("boolean"),
        "text": pd.qcut(values, 5, labels=list("abcde")).astype(object),
        "bands": pd.qcut(values, 4),
    }[kind].mask(has_missing & (rng.random(200) < 0.1))
    if kind in ("text", "bands"):
        bins = Bins.of_levels(column, {})
    else:
        bins = Bins.of_numbers(
            "a b", column.to_numpy(float, na_value=np.nan), [np.ones(200, bool), rng.random(200) < 0.5]
        )
    choices, bounds = bins.choices(rng.random(len(bins)))
    kept = rng.choice(choices[(bounds > 0) & choices[:, bins.code].any(axis=1)])
    assert column.to_frame().query(bins.query(kept)).index.tolist() == np.flatnonzero(kept[bins.code]).tolist()


@allow_overlap
def test_where_no_rule_helps_it_says_so():
    rows = STUDY.assign(d=1 * (STUDY["age"] > 0), age=STUDY["age"] + 3 * (STUDY["age"] > 0))
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        rule = semi(DoubleMLSemiData(rows, "y", "d")).fit().overlap_rule()
    assert "overlap is weak" in rule.verdict or "no rule" in rule.verdict


@allow_overlap
def test_streamed_rows_give_the_same_rule(tmp_path):
    CENSUS.to_parquet(path := tmp_path / "census.parquet")
    one, other = (
        semi(DoubleMLSemiData(YOUNG, "y", "d", unlabeled=each)).fit().overlap_rule() for each in (CENSUS, path)
    )
    assert one.query == other.query and one.se == pytest.approx(other.se)
