"""Strata and sampling units, against the survey statistician's formula written out."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, external, result, semi, study_and_census
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import t

from semidml import DoubleMLSemiData, DoubleMLSemiIRM

X = ["age", "income", "score"]
DESIGN = {"cluster_cols": "psu", "strata_cols": "stratum"}


def surveyed(rows, n_strata=15):
    """Give each stratum the units 1 and 2, and the first one a third."""
    rng = np.random.default_rng(len(rows))
    stratum = pd.qcut(rows["age"] + rng.normal(size=len(rows)), n_strata, labels=False)
    psu = rng.integers(1, 3 + (stratum == 0))
    return rows.assign(stratum=stratum + 101, psu=psu, weight=rng.uniform(1, 3, len(rows)))


def mean_and_variance(values, rows, single=None):
    """Taylor linearisation of a weighted mean. Absent columns mean one stratum, rows as units, and even weights."""
    rows = rows.assign(**{"stratum": 0, "psu": range(len(rows)), "weight": 1.0} | dict(rows))
    mean = np.average(values, weights=rows["weight"])
    totals = (rows["weight"] * (values - mean) / rows["weight"].sum()).groupby([rows["stratum"], rows["psu"]]).sum()
    alone = {"centered": 1, "certainty": 0, None: np.nan}[single]
    return mean, sum(len(z) * z.var() if len(z) > 1 else alone * z.item() ** 2 for _, z in totals.groupby(level=0))


def given_fit(study, target=None, beta=0.0, **options):
    everyone = pd.concat([study, target])
    weights = {"sample_weights": "weight"} if "weight" in study else {}
    weights |= {"unlabeled_weights": "weight"} if target is not None and "weight" in target else {}
    data = DoubleMLSemiData(study, "y", "d", X, unlabeled=target, **weights | options)
    model = semi(data, ml_m=0.5, same_population=data.n_unlabeled > 0, **{} if target is None else {"beta": beta})
    return model.fit(external_predictions=external(ml_g0=everyone["age"], ml_g1=3 * everyone["age"]))


def correction(study):
    return 2 * np.where(study["d"], study["y"] - 3 * study["age"], study["age"] - study["y"])


def trial_and_census(seed=0):
    study, census = study_and_census(seed, 400, 700)
    return study.assign(d=np.random.default_rng(seed).integers(2, size=len(study))), census


@settings(max_examples=8)
@given(st.integers(0, 1000), st.booleans())
def test_one_sample(seed, has_units):
    study = surveyed(trial_and_census(seed)[0])
    study = study if has_units else study.drop(columns="psu")
    model = given_fit(study, **DESIGN if has_units else {"strata_cols": "stratum"})
    mean, variance = mean_and_variance(2 * study["age"] + correction(study), study)
    assert_allclose(result(model), [mean, np.sqrt(variance)], rtol=1e-9)
    assert_allclose((model.framework - 3 * model.framework).ses, 2 * model.se)
    assert model.gate(pd.Series("all", study.index)).summary["std err"].item() == pytest.approx(model.se[0])
    if not has_units:
        assert model.bootstrap(n_rep_boot=4000).boot_t_stat.std() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("beta", [0.0, 0.4])
@pytest.mark.parametrize(
    ("in_study", "in_target"),
    [
        ([], ["stratum", "psu"]),
        ([], ["psu"]),
        ([], ["stratum"]),
        (["stratum", "psu"], []),
        (["psu"], ["stratum", "psu"]),
    ],
)
def test_two_samples(in_study, in_target, beta):
    study, census = map(surveyed, trial_and_census())
    if "stratum" not in in_study + in_target:
        census["psu"] += 10 * census["stratum"]
    if in_study == ["psu"]:
        study["psu"] = np.arange(len(study)) % 40  # some of these ids are the target's too
    study, census = study[[*X, "y", "d", *in_study]], census[[*X, "weight", *in_target]]
    model = given_fit(
        study, census, beta, **{key: name for key, name in DESIGN.items() if name in in_study + in_target}
    )
    own = mean_and_variance(beta * 2 * study["age"] + correction(study), study)
    mean, variance = np.add(own, mean_and_variance((1 - beta) * 2 * census["age"], census))
    assert_allclose(result(model), [mean, np.sqrt(variance)], rtol=1e-9)


@pytest.mark.parametrize("single", ["centered", "certainty"])
def test_a_stratum_with_one_unit(single):
    study = surveyed(trial_and_census()[0]).query("stratum != 108 or psu == 1")
    with pytest.raises(ValueError, match=r"1 of the 15 strata in \['stratum'\] have only one 'psu'.*\['108'\]"):
        given_fit(study, **DESIGN)
    mean, variance = mean_and_variance(2 * study["age"] + correction(study), study, single)
    assert_allclose(result(given_fit(study, **DESIGN, single_unit=single)), [mean, np.sqrt(variance)], rtol=1e-9)


def test_the_form_of_the_ids_does_not_matter():
    study = surveyed(trial_and_census()[0])
    expected = given_fit(study, **DESIGN)
    apart = study.assign(psu=study["psu"] + 10.0 * study["stratum"], stratum=study["stratum"].astype("category"))
    assert_same(given_fit(apart, **DESIGN), expected)
    crossed = study.assign(area=(study["stratum"] % 3).map(dict(enumerate("ab'"))), year=study["stratum"] // 3)
    assert_same(given_fit(crossed, cluster_cols="psu", strata_cols=["area", "year"]), expected)
    arrays = DoubleMLSemiData.from_arrays(
        study[X], study["y"], study["d"], cluster_vars=study["psu"], strata_cols=study["stratum"]
    )
    assert_same(semi(arrays).fit(), semi(DoubleMLSemiData(study.drop(columns="weight"), "y", "d", **DESIGN)).fit())


def test_a_stratum_is_a_covariate_only_if_it_is_named():
    study = surveyed(trial_and_census()[0]).drop(columns="weight")
    assert DoubleMLSemiData(study, "y", "d", **DESIGN).x_cols == X
    assert DoubleMLSemiData(study, "y", "d", [*X, "stratum"], **DESIGN).strata_cols == ["stratum"]


@pytest.mark.parametrize("name", ["census.parquet", "census.csv"])
def test_a_streamed_survey_equals_one_in_memory(tmp_path, name):
    study, census = trial_and_census()
    census = surveyed(census)
    path = tmp_path / name
    census.to_parquet(path) if name.endswith("parquet") else census.to_csv(path, index=False)
    datas = (
        DoubleMLSemiData(study, "y", "d", unlabeled=each, unlabeled_weights="weight", **DESIGN)
        for each in (census, path)
    )
    assert_same(*(semi(data).fit() for data in datas))


def test_the_limits_allow_for_the_degrees_of_freedom():
    study = surveyed(trial_and_census()[0], 12).drop(columns="weight")
    model = DoubleMLSemiIRM(DoubleMLSemiData(study, "y", "d", **DESIGN), ml_m=0.5, refine=None, random_state=0).fit()
    mu0, mu1 = (model.predictions[name][:, 0, 0] for name in ("ml_g0", "ml_g1"))
    phi = mu1 - mu0 + 2 * np.where(study["d"], study["y"] - mu1, mu0 - study["y"])
    mean, variance = mean_and_variance(phi, study)
    assert_allclose(result(model), [mean, np.sqrt(variance)])
    for level in (0.9, 0.95, 0.99):  # units of unequal size leave a little less than the units less the strata
        half = np.ptp(model.confint(level=level).to_numpy()) / (2 * model.se[0])
        assert t.ppf((1 + level) / 2, 25 - 12) <= half < t.ppf((1 + level) / 2, 10)
