"""What a report prints explains its numbers, and hides nothing that a paper must state."""

import numpy as np
import pytest
from helpers import allow_overlap, codes, column, semi, study_and_census
from numpy.testing import assert_allclose
from sklearn.dummy import DummyClassifier, DummyRegressor

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, SemiDMLWarning

STUDY, CENSUS = study_and_census(m=400, l=600)
ROW = np.arange(len(STUDY))


def fitted(study=STUDY, *learners, data=None, **settings):
    return semi(DoubleMLSemiData(study, "y", "d", **data or {}), *learners, **settings).fit()


def words(report):
    return " ".join(repr(report).split())


@pytest.mark.filterwarnings("ignore::semidml.SemiDMLWarning")
@pytest.mark.parametrize(("every", "is_rare"), [(30, True), (3, False)])
def test_limits_for_rare_events_say_so(every, is_rare):
    model = fitted(STUDY.assign(y=1 * (ROW % every == 0)))
    assert (abs(model.t_stat[0] - model.coef[0] / model.se[0]) > 1e-6) == is_rare
    assert ["those for rare events" in words(each) for each in (model, model.effects())] == [is_rare] * 2
    assert ("so they are blank" in words(model.compare())) == is_rare
    assert ("those for rare events" in model.sensitivity_analysis().sensitivity_summary) == is_rare


@pytest.mark.parametrize("settings", [{}, {"score": "ATT"}, {"finite_population": True}, {"n_rep": 3}])
def test_compare_gives_the_estimate_before_a_step_that_moved_it(settings):
    poor = DummyRegressor(), DummyClassifier()
    before = fitted(STUDY, *poor, **settings).coef[0]
    said = words(fitted(STUDY, *poor, refine="balance", **settings).compare())
    assert float(said.split("With refine=None the estimate would be ")[1].rstrip(".")) == pytest.approx(
        before, abs=0.01
    )


def test_compare_is_silent_on_a_step_that_moved_little_and_gives_no_difference_under_means():
    assert "refine=None" not in words(fitted(refine="balance").compare())
    means = DoubleMLSemiAPOS(DoubleMLSemiData(STUDY, "y", "d"), DummyRegressor(), DummyClassifier(), refine="balance")
    assert "refine=None" not in words(means.fit().compare())


@allow_overlap
def test_rows_outside_the_support_are_printed_even_if_chance_could_explain_them():
    census = CENSUS.assign(score=CENSUS["score"].mask(np.arange(600) < 18, STUDY["score"].max() + 0.1))
    found = fitted(data={"unlabeled": census}).diagnostics()
    assert not found.support["serious"].any()
    assert "score outside [" in words(found)


def test_the_final_weights_give_the_ipw_estimate_and_the_effective_sample_size():
    model = fitted(data={"unlabeled": CENSUS})
    found = model.diagnostics()
    e, s, d = column(model, "ml_m")[:400], column(model, "ml_s")[:400], STUDY["d"].to_numpy()
    by_hand = (1 - s) / s / np.where(d, e, 1 - e)
    assert found.weights.index.tolist() == ROW.tolist()
    assert_allclose(found.weights / found.weights.mean(), by_hand / by_hand.mean())
    means = [np.average(STUDY["y"][d == arm], weights=found.weights[d == arm]) for arm in (0, 1)]
    assert np.diff(means)[0] == pytest.approx(model.compare().loc["IPW", "coef"])
    sizes = [by_hand[d == arm].sum() ** 2 / np.sum(by_hand[d == arm] ** 2) for arm in (0, 1)]
    assert found.effective_sample_size == pytest.approx(sum(sizes))


@pytest.mark.filterwarnings("ignore::semidml.SemiDMLWarning")
@pytest.mark.parametrize(("levels", "is_found"), [(ROW % 40, True), (ROW % 4, False), (ROW // 10, False)])
def test_a_covariate_that_names_the_clusters_is_a_finding(levels, is_found):
    model = fitted(STUDY.assign(village=ROW % 40, v=[f"v{each}" for each in levels]), data={"cluster_cols": "village"})
    assert ("cluster_levels" in codes(model.diagnostics().findings)) == is_found


def test_latex_from_pandas_is_escaped():
    text = fitted(STUDY.assign(y=STUDY["y"] + 9)).effects().to_latex(float_format="%.3f")
    assert r"2.5 \%" in text and "%" not in text.replace(r"\%", "") and "multirow" not in text


def test_all_rows_are_not_called_the_study_population():
    model = fitted(STUDY.assign(y=STUDY["y"].mask(ROW % 2 == 0), d=STUDY["d"].mask(ROW % 2 == 0)))
    assert "in the population of all rows" in words(model.effects(by=lambda rows: rows["age"] > 0))


@pytest.mark.parametrize(
    ("settings", "target"),
    [
        ({"same_population": True, "beta": None}, "the population of all rows"),
        ({"same_population": True, "beta": 0.0}, "the unlabeled rows' population"),
        ({"beta": 0.5}, "a mixture of 50% the labeled and 50% the unlabeled rows' population"),
    ],
)
def test_two_samples_of_one_population_are_no_mixture(settings, target):
    model = fitted(STUDY[::2], data={"unlabeled": STUDY[1::2].drop(columns=["y", "d"])}, **settings)
    assert f"for everyone in {target}, is" in words(model)
    assert f"The target is {target}." in words(model.compare())


@pytest.mark.usefixtures("undrawn")
def test_yes_is_no_name_for_an_arm(tmp_path):
    model = fitted(STUDY.assign(d=STUDY["d"].map({0: "No", 1: "Yes"})), data={"treated": "Yes"})
    page = model.report(tmp_path / "page.html").read_text("utf-8")
    assert "d = Yes minus d = No" in page and "effect of Yes" not in page


@pytest.mark.parametrize("place", ["unlabeled", "data", "data, named later"])
def test_proxies_of_unlabeled_rows_are_not_dropped_in_silence(place):
    rows = STUDY.assign(z=ROW)
    options = {"x_cols": list(CENSUS), "unlabeled": CENSUS.assign(z=1.0) if place == "unlabeled" else None}
    if place != "unlabeled":
        rows.loc[ROW % 2 == 0, ["y", "d"]] = np.nan
    with pytest.warns(SemiDMLWarning, match=r"The proxies \['z'\] have values") as caught:
        data = DoubleMLSemiData(
            rows, "y", "d", proxy_cols=None if "later" in place else "z", subsample_cols=[], **options
        )
        data.proxy_cols = "z"
        semi(data).fit()
    assert len(caught) == 1
