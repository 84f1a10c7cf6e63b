"""Weights of the wrong size give a wrong interval, however well they rank the rows."""

import numpy as np
import pandas as pd
import pytest
from helpers import allow_overlap, assert_same, external, finds, result, semi, warnings_of
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold

from semidml import DoubleMLSemiData, OverlapWarning
from semidml.data import scan
from semidml.datasets import make_two_sample

SIM = make_two_sample(1000, 9000, mean_shift=0.4, random_state=0)
SEEN = np.arange(10_000) < 1000


@pytest.mark.parametrize("argument", ["ml_s", "riesz"])
def test_class_weights_do_not_shrink_the_interval(argument):
    plain, balanced = (
        semi(SIM.data, **{argument: LogisticRegression(class_weight=w)}).fit() for w in (None, "balanced")
    )
    assert result(balanced) == pytest.approx(result(plain), rel=0.05)


def test_given_probabilities_of_the_wrong_size_are_reported():
    with pytest.warns(OverlapWarning, match=r"add up to 0.1\d times the target"):
        semi(SIM.data).fit(external_predictions=external(ml_s=np.full(10_000, 0.5)))


def test_a_total_that_whole_clusters_explain_is_chance():
    rng = np.random.default_rng(0)
    village = np.repeat(np.arange(20), [440] + 19 * [40])  # whichever arm draws the first has two thirds of the rows
    rows = pd.DataFrame({"village": village, "d": village % 2, "x": rng.normal(size=1200), "y": rng.normal(size=1200)})

    def complaints(ml_m, **options):
        model = semi(DoubleMLSemiData(rows, "y", "d", ["x"], **options), ml_m=ml_m)
        return sum("add up to" in text for text in warnings_of(model.fit) + list(model.diagnostics().findings))

    assert complaints(0.5) and not complaints(0.5, cluster_cols="village")
    assert complaints(0.95, cluster_cols="village")


def test_a_pretrained_ml_s_is_used_as_it_is_and_reads_columns_by_name(monkeypatch):
    monkeypatch.setattr(scan, "SAMPLE_ROWS", 0)
    x = SIM.data.data[["x3", "x1"]]
    trained = LogisticRegression().fit(x, SEEN)
    given = semi(SIM.data).fit(external_predictions=external(ml_s=trained.predict_proba(x)[:, 1]))
    assert_same(semi(SIM.data, ml_s=FrozenEstimator(trained)).fit(), given)
    with pytest.raises(ValueError, match=r"needs the columns \['other'\]"):
        semi(SIM.data, ml_s=FrozenEstimator(LogisticRegression().fit(x.assign(other=1), SEEN))).fit()


@pytest.mark.parametrize("ml_s", [None, LogisticRegression()])
def test_lopsided_folds(ml_s):
    sim = make_two_sample(1500, 4500, mean_shift=0.4, random_state=0)
    model = semi(sim.data, ml_s=ml_s).set_sample_splitting(list(KFold(5).split(np.arange(6000)))).fit()
    assert model.diagnostics().arms["total weight"].tolist() == pytest.approx(
        [1, 1], abs=0.25
    )  # 4 without the correction


def test_unlabeled_rows_in_one_cluster_are_refused():
    frames = SIM.frame.assign(id=np.arange(1000) // 5), SIM.unlabeled.assign(id=-1)
    with pytest.raises(ValueError, match="one fold holds all of the unlabeled rows"):
        semi(DoubleMLSemiData(frames[0], "y", "d", unlabeled=frames[1], cluster_cols="id")).fit()


@allow_overlap
def test_one_survey_weight_that_carries_the_sample():
    data = DoubleMLSemiData(SIM.frame, "y", "d", unlabeled=SIM.unlabeled, unlabeled_weights=[1e6] + [1] * 8999)
    with pytest.warns(OverlapWarning, match="9000 unlabeled rows have an effective sample size of 1.0"):
        semi(data).fit()
    with finds("given_sampling_score"):
        semi(data).fit(external_predictions=SIM.external_predictions("ml_s"))


def test_user_weights_are_applied_once_to_predictions_fed_back():
    high = (SIM.data.data["x2"] > 0).to_numpy()
    first, again = (semi(SIM.data, riesz="kl", weights=high / high[1000:].mean()) for _ in range(2))
    given = {name: values[:, :, 0] for name, values in first.fit().predictions.items()}
    assert_same(again.fit(external_predictions={"d": given}), first)
