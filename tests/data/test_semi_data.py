import inspect

import doubleml as dml
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, semi
from scipy import sparse

from semidml import DoubleMLSemiData, SemiDMLWarning
from semidml.datasets import make_two_sample

SIM = make_two_sample(200, 400, mean_shift=0.3, random_state=0)
DF, Z = SIM.frame, SIM.unlabeled
STACKED = pd.concat([DF, Z], ignore_index=True)


def test_design_follows_the_slot_unless_it_is_given():
    assert DoubleMLSemiData(STACKED, "y", "d").design == "one-sample"
    assert SIM.data.design == "two-sample"
    with pytest.raises(ValueError, match=r"both in data \(100\) and in unlabeled, so set design"):
        DoubleMLSemiData(STACKED[:300], "y", "d", unlabeled=Z[100:])


@pytest.mark.parametrize("design", ["one-sample", "two-sample"])
def test_a_given_design_holds_wherever_the_rows_came_from(design):
    models = [
        semi(DoubleMLSemiData(STACKED[:cut], "y", "d", unlabeled=Z[cut - 200 :], design=design)).fit()
        for cut in (200, 300, 600)
    ]
    assert_same(models[0], models[1])
    assert_same(models[0], models[2])


def test_other_constructors():
    expected = semi(SIM.data).fit()
    x = DF.drop(columns=["y", "d"])
    for data in (
        DoubleMLSemiData.from_arrays(x.to_numpy(), DF["y"].tolist(), DF[["d"]].to_numpy(), x_unlabeled=Z.to_numpy()),
        DoubleMLSemiData.from_arrays(x, DF["y"].set_axis(DF.index + 1000), DF["d"], x_unlabeled=Z[Z.columns[::-1]]),
        DoubleMLSemiData.from_doubleml(dml.DoubleMLData(DF, "y", "d"), unlabeled=Z),
        DoubleMLSemiData.from_doubleml(dml.DoubleMLData(DF, "y", "d"), unlabeled=Z.to_numpy()),
    ):
        assert_same(semi(data).fit(), expected)


def test_rows_are_those_of_data_then_those_of_unlabeled():
    pd.testing.assert_frame_equal(SIM.data.data, STACKED)
    np.testing.assert_array_equal(np.column_stack([SIM.data.x, SIM.data.d, SIM.data.y]), STACKED)
    assert (SIM.data.n_obs, SIM.data.n_labeled, SIM.data.n_unlabeled) == (600, 200, 400)


def test_an_outcome_with_no_treatment_counts_as_unlabeled():
    data = DoubleMLSemiData(DF.assign(d=DF["d"].mask(DF.index < 30)), "y", "d")
    assert "of which 30 have an outcome that is not used" in str(data)
    assert data.n_unlabeled == 30 and np.isnan(data.y[:30]).all()


def test_labels_in_the_slot_are_not_ignored_silently():
    with pytest.warns(SemiDMLWarning, match=r"values in \['y'\], which are unused"):
        DoubleMLSemiData(DF, "y", "d", unlabeled=Z.assign(y=1.0))


@pytest.mark.parametrize(
    ("frame", "settings", "message"),
    [
        (DF.assign(y=np.nan), {}, "no labeled rows"),
        (DF.assign(d=1), {}, "control arm is empty"),
        (DF.assign(y=DF["y"].where(DF["d"] == 0)), {}, "treated arm is empty"),
        (DF.assign(d=DF["x1"]), {}, "'d' has 200 different values.*continuous"),
        (DF, {"sample_weights": -np.ones(200)}, "sample_weights 'array' is missing or negative on 200"),
        (DF, {"sample_weights": DF["d"]}, "control arm is empty: no labeled row of 'd' with a weight above 0"),
        (DF, {"proxy_cols": "y"}, "appear twice"),
        (DF, {"treated": "drug"}, "treated='drug' is not a level"),
        (DF, {"unlabeled": Z.drop(columns="x2")}, r"unlabeled lacks the columns \['x2'\]"),
        (DF, {"unlabeled": Z.assign(x2="a")}, "'x2' should hold numbers"),
        (DF.assign(y=np.inf), {}, "'y' has 200 infinite values"),
        (DF, {"unlabeled": Z.assign(x3=-np.inf)}, "'x3' has 400 infinite values"),
        (DF.assign(y="high"), {}, "Outcome 'y' should hold numbers"),
        (DF.assign(when=pd.Timestamp("2020-01-01")), {}, "'when' holds dates"),
        (DF.assign(name=[f"p{i}" for i in range(200)]), {}, "'name' .* like an identifier"),
        (DF.rename(columns={"x2": "x1"}), {}, r"more than one column named \['x1'\]"),
        (DF, {"x_cols": ["x1", "y"]}, r"\['y'\] appear twice"),
        (DF, {"design": "both"}, "Unknown design"),
        (DF.assign(id=np.nan), {"cluster_cols": "id"}, "'id' is missing on 200 rows"),
        (STACKED, {"unlabeled_weights": np.ones(400)}, "design='two-sample'"),
        (DF, {"unlabeled": Z.assign(w=-1), "unlabeled_weights": "w"}, "'w' is missing or negative on 400"),
        (DF.to_numpy(), {}, "from_arrays"),
    ],
)
def test_bad_input_is_named(frame, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        DoubleMLSemiData(frame, "y", "d", **settings)


def test_arrays_of_other_widths():
    with pytest.raises(ValueError, match="x_unlabeled has 4 columns and the labeled rows have 5"):
        DoubleMLSemiData.from_arrays(DF.to_numpy()[:, :5], DF["y"], DF["d"], x_unlabeled=Z.to_numpy()[:, :4])


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"y_col": DF["y"]}, "y_col takes the names of columns"),
        ({"y_col": ["y", "x1"]}, "y_col names"),
        ({"y_col": "Y"}, "Check y_col"),
        ({"d_cols": DF["d"].to_numpy()}, "d_cols takes the names of columns"),
        ({"x_cols": [DF["x1"]]}, "x_cols takes the names of columns"),
        ({"cluster_cols": DF["x1"].round()}, "cluster_cols takes the names of columns"),
        ({"z_cols": "x1"}, "z_cols"),
        ({"treated": [1]}, "treated="),
        ({"force_all_x_finite": "yes"}, "force_all_x_finite"),
        ({"data": STACKED, "force_all_d_finite": True}, r"\['d'\] have missing values"),
        ({"unlabeled": Z.assign(x2=Z["x2"].mask(Z.index < 2)), "force_all_x_finite": True}, r"\['x2'\] have missing"),
    ],
)
def test_an_argument_of_the_wrong_sort_is_named(arguments, named):
    with pytest.raises((ValueError, TypeError), match=named):
        DoubleMLSemiData(**{"data": DF, "y_col": "y", "d_cols": "d"} | arguments)


def test_has_the_arguments_and_attributes_of_doubleml_data():
    for ours, theirs in (
        (DoubleMLSemiData, dml.DoubleMLData),
        (DoubleMLSemiData.from_arrays, dml.DoubleMLData.from_arrays),
    ):
        expected = list(inspect.signature(theirs).parameters)
        assert list(inspect.signature(ours).parameters)[: len(expected)] == expected
    assert {name for name in dir(dml.DoubleMLData(DF, "y", "d")) if name[0] != "_"} <= set(dir(SIM.data))


def test_sparse_arrays_and_cluster_ids():
    ids = np.arange(200) // 4
    data = DoubleMLSemiData.from_arrays(sparse.csr_array(DF[list(Z)]), DF["y"], DF["d"], cluster_vars=ids)
    assert_same(semi(data).fit(), semi(DoubleMLSemiData(DF.assign(id=ids), "y", "d", cluster_cols="id")).fit())
    with pytest.warns(SemiDMLWarning, match="index of d lists the data's rows in another order than x"):
        DoubleMLSemiData.from_arrays(DF[list(Z)], DF["y"], DF["d"].sort_values())


def test_a_selection_column_marks_lost_outcomes():
    s = np.arange(200) % 4 > 0
    selected = dml.DoubleMLSSMData(DF.assign(y=DF["y"] * s, s=1 * s), "y", "d", s_col="s")
    assert_same(semi(selected).fit(), semi(DoubleMLSemiData(DF.assign(y=DF["y"].where(s)), "y", "d")).fit())


@pytest.mark.parametrize("kind", [DoubleMLSemiData, dml.DoubleMLData])
def test_roles_are_read_at_each_fit(kind):
    frame = DF.assign(twice=2 * DF["y"], other=1 - DF["d"], id=np.arange(200) // 2)
    data = kind(frame, "y", "d", ["x2"])
    model = semi(data).fit()
    data.x_cols, data.y_col = ["x1", "x2"], "twice"
    assert_same(model.fit(), semi(kind(frame, "twice", "d", ["x1", "x2"])).fit())
    data.d_cols, data.cluster_cols = "other", "id"
    assert model.summary.index.tolist() == ["d"]
    with pytest.raises(ValueError, match=r"\['d_cols', 'cluster_cols'\] changed"):
        model.fit()
    assert_same(semi(data).fit(), semi(kind(frame, "twice", "other", ["x1", "x2"], cluster_cols="id")).fit())


def test_a_refused_role_changes_nothing():
    data = DoubleMLSemiData(DF, "y", "d")
    with pytest.raises(ValueError, match="appear twice"):
        data.y_col = "x1"
    assert data.y_col == "y" and np.array_equal(data.y, DF["y"])
