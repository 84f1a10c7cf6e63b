"""Any ordinary way of holding the same data gives the same answer, or a message that names the cause."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import assert_finds, assert_same, semi
from hypothesis import given
from hypothesis import strategies as st
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, PolynomialFeatures, StandardScaler

from semidml import DoubleMLSemiData, OverlapWarning, SemiDMLWarning
from semidml.datasets import make_two_sample
from semidml.riesz import LinearRiesz

SIM = make_two_sample(400, 800, mean_shift=0.3, random_state=0)


def dressed(frame):
    region = np.array(["north", "south", "west"])[np.digitize(frame["x5"], [-0.4, 0.4])]
    return frame.assign(age=(50 + 12 * frame["x4"]).round(), region=region).drop(columns=["x4", "x5"])


DF, Z = dressed(SIM.frame), dressed(SIM.unlabeled)
NUMBERS = ["x1", "x2", "x3", "age"]


def fit(frame=DF, unlabeled=Z, ml_g=None, ml_m=None, treated=None, **settings):
    data = DoubleMLSemiData(frame, "y", "d", unlabeled=unlabeled, treated=treated)
    return semi(
        data, ml_g, ml_m or make_pipeline(StandardScaler(), LogisticRegression()), **{"ml_s": "kl", **settings}
    ).fit()


@pytest.fixture(scope="module")
def expected():
    return fit(*(pd.get_dummies(frame, drop_first=True, dtype=float) for frame in (DF, Z)))


def shuffled_index(frame):
    return frame.set_axis(np.random.default_rng(0).integers(50, size=len(frame)))


def to_polars(frame):
    return pl.DataFrame({name: frame[name].tolist() for name in frame})


FORMS = {
    "text": lambda frame: frame,
    "objects": lambda frame: frame.astype(object),
    "shuffled index": shuffled_index,
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "int8": lambda frame: frame.astype({"age": "int8"}),
    "category": lambda frame: frame.astype({"region": pd.CategoricalDtype(["west", "unused", "north", "south"])}),
    "arrow dictionary": lambda frame: frame.astype({"region": pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))}),
    "sparse": lambda frame: frame.astype({"age": pd.SparseDtype(float, 50.0)}),
    "polars": to_polars,
    "polars category": lambda frame: to_polars(frame).cast({"region": pl.Categorical}),
}


@pytest.mark.slow
@given(st.sampled_from(list(FORMS)), st.sampled_from(list(FORMS)), st.permutations(list(Z.columns)))
def test_any_two_forms_and_column_order(expected, first, second, order):
    assert_same(fit(FORMS[first](DF), FORMS[second](Z[order].assign(extra="x"))), expected)


@pytest.mark.parametrize("form", FORMS)
def test_missing_labels_in_each_form(form):
    frame = pd.concat([DF, Z], ignore_index=True)
    frame.loc[:20, "y"] = np.nan
    assert_same(fit(FORMS[form](frame), None), fit(frame, None))


@pytest.mark.parametrize(
    ("values", "treated"),
    [
        (DF["d"] == 1, None),
        (DF["d"].astype("boolean"), None),
        (DF["d"].astype(int).astype("category"), None),
        (DF["d"].map({0: "no", 1: "yes"}), "yes"),
        (DF["d"].map({0: "no", 1: "yes"}).mask(DF.index % 3 == 0, DF["d"].map({0: "N", 1: "Y"})), None),
        (DF["d"].map({0: "none", 1: "Drug"}).mask((DF.index % 3 == 0) & (DF["d"] == 1), "drug "), "DRUG"),
        (DF["d"].map({0: "DA", 1: "NA"}), "NA"),
        (DF["d"].map({0: "drug", 1: ""}), ""),
        (DF["d"].map({0: "a", 1: "A"}), "A"),
        (DF["d"].map({0: "placebo", 1: "drug"}).astype("category"), "drug"),
        (2 - DF["d"], 1),
    ],
)
def test_forms_of_the_treatment(expected, values, treated):
    assert_same(fit(DF.assign(d=values), treated=treated), expected)


def test_text_treatment_is_never_guessed():
    with pytest.raises(ValueError, match="Say which one is treated"):
        fit(DF.assign(d=DF["d"].map({0: "placebo", 1: "drug"})))


@pytest.mark.parametrize("form", ["int8", "nullable"])
def test_squares_of_small_integers_do_not_overflow(form):
    square = make_column_transformer((FunctionTransformer(np.square), ["age"]), ("passthrough", ["x1"]))
    settings = {"ml_g": make_pipeline(square, LinearRegression()), "riesz": LinearRiesz(features=PolynomialFeatures(2))}
    settings["ml_s"] = None
    assert_same(fit(FORMS[form](DF), FORMS[form](Z), **settings), fit(**settings))


@pytest.mark.parametrize("ages", [DF["age"].astype(str), DF["age"].astype(object)])
def test_plain_numbers_held_as_text_are_named(ages):
    with pytest.raises(ValueError, match=r"'age' holds numbers as text, such as .*n/a"):
        fit(DF.assign(age=ages.mask(DF.index == 3, "n/a")))


@pytest.mark.parametrize("form", ["{:.0f},0", "${:.2f}"])
def test_formatted_numbers_are_read(form, expected):
    assert_same(fit(DF.assign(age=DF["age"].map(form.format)), Z.assign(age=Z["age"].map(form.format))), expected)


def test_text_in_a_numeric_column_of_the_unlabeled_rows():
    with pytest.raises(ValueError, match=r"'age' should hold numbers.*90\+"):
        fit(unlabeled=Z.assign(age=Z["age"].astype(object).mask(Z.index == 3, "90+")))


def test_one_slip_does_not_settle_the_decimal_mark():
    with pytest.raises(ValueError, match="'y' has '1,001', whose mark"):
        fit(DF.assign(y=["4,50", *(f"1,{row:03}" for row in range(1, 400))]))


@pytest.mark.parametrize("words", [("no", "yes"), ("N", "Y"), ("False", "TRUE")])
def test_an_outcome_of_yes_and_no(words):
    is_high = (DF["y"] > 0).mask(DF.index % 9 == 0)
    assert_same(
        *(fit(DF.assign(y=is_high.map(dict(zip([False, True], each, strict=True))))) for each in (words, (0, 1)))
    )


@pytest.mark.parametrize("form", ["text", "category", "polars"])
@pytest.mark.parametrize("selector", [["region"], make_column_selector(dtype_exclude="number")])
def test_pipelines_that_select_columns_get_a_frame(expected, form, selector):
    encode = make_column_transformer((OneHotEncoder(drop="first"), selector), remainder="passthrough")
    ml_g, ml_m = (make_pipeline(encode, StandardScaler(), last) for last in (LinearRegression(), LogisticRegression()))
    assert_same(fit(FORMS[form](DF), FORMS[form](Z), ml_g, ml_m), expected, 1e-6)


def test_a_function_gets_the_form_that_it_can_read():
    by_name, by_place = FunctionTransformer(lambda x: x[["x1", "x2"]]), FunctionTransformer(lambda x: x[:, :2])
    assert_same(*(fit(ml_g=make_pipeline(step, LinearRegression())) for step in (by_name, by_place)))


def test_a_level_found_only_among_unlabeled_rows():
    model = fit(unlabeled=Z.assign(region=Z["region"].mask(Z.index < 40, "east")))
    assert "'region' is in ['east'] on 40 unlabeled rows and no labeled one" in " ".join(model.diagnostics().findings)
    with pytest.warns(OverlapWarning, match=r"25% of the target has 'region' in \['east'\]"):
        fit(unlabeled=Z.assign(region=Z["region"].mask(Z.index < 200, "east")))
    assert model.diagnostics().outside_support == pytest.approx(0.05)
    with pytest.raises(ValueError, match="'region' differs between the samples"):
        fit(unlabeled=Z.assign(region=Z["region"].str[:2]))


def with_gaps(frame):
    return frame.assign(age=frame["age"].mask(frame.index % 10 == 0))


@pytest.mark.parametrize("riesz", [None, "kl", "kernel", "forest", "boost"])
def test_missing_covariates_with_learners_that_accept_them(riesz):
    # The effect is 10 higher where age is missing, as it is on 10% of the labeled rows and 40% of the others.
    frame = with_gaps(DF).assign(y=DF["y"] + 10 * DF["d"] * (DF.index % 10 == 0))
    unlabeled = Z.assign(age=Z["age"].mask(Z.index % 10 < 4))
    ml_g = HistGradientBoostingRegressor(max_iter=30, min_samples_leaf=5)
    ml_m = HistGradientBoostingClassifier(max_iter=5, max_depth=2)
    model = fit(frame, unlabeled, ml_g, ml_m, ml_s=None, riesz=riesz, n_folds=3)
    assert_finds(model, SIM.ate + 4, SIM.ate + 1)


def test_missing_covariates_only_among_unlabeled_rows():
    learners = [make_pipeline(SimpleImputer(strategy="constant", fill_value=50), LinearRegression())]
    learners.append(make_pipeline(SimpleImputer(strategy="constant", fill_value=50), LogisticRegression(max_iter=999)))
    with pytest.warns(OverlapWarning, match="10% of the target has 'age' missing"):
        model = fit(DF, with_gaps(Z), *learners, ml_s=learners[1])
    assert_same(model, fit(DF, with_gaps(Z).fillna(50), *learners, ml_s=learners[1]))


@pytest.mark.filterwarnings("ignore::semidml.OverlapWarning")
@pytest.mark.parametrize("frame", [DF, with_gaps(DF)])
def test_missing_covariates_are_named_otherwise(frame):
    with pytest.raises(ValueError, match=r"does not accept missing values.*\['age'\]"):
        fit(frame, with_gaps(Z))


def test_frames_are_left_alone_and_later_edits_do_not_leak_in(expected):
    class Scribbler(LinearRegression):
        def predict(self, X):
            predictions = super().predict(X)
            X[:] = 0
            return predictions

    frame, unlabeled = DF.copy(), Z.copy()
    data = DoubleMLSemiData(frame, "y", "d", unlabeled=unlabeled)
    fit(frame, unlabeled, Scribbler())
    pd.testing.assert_frame_equal(frame, DF)
    pd.testing.assert_frame_equal(unlabeled, Z)
    frame.loc[:, ["y", "x1"]], unlabeled.loc[:, "x1"] = 0.0, 0.0
    assert_same(semi(data, None, make_pipeline(StandardScaler(), LogisticRegression()), ml_s="kl").fit(), expected)


@pytest.mark.parametrize("top", [70, 200], ids=["in use", "on no row"])
def test_numbers_with_a_value_label_are_refused(top):
    ages = pd.Categorical(DF["age"].clip(upper=top), [*sorted(DF["age"][DF["age"] < top].unique()), top])
    with pytest.raises(ValueError, match=r"'age' is a category of .* value labels, such as \['top code'\]"):
        fit(DF.assign(age=ages.rename_categories({top: "top code"})))


def test_a_quantity_held_as_a_category_is_reported_and_a_short_scale_is_not():
    with pytest.warns(SemiDMLWarning, match="'x1' is a category of .* numbers"):
        DoubleMLSemiData(DF.assign(x1=DF["x1"].round(1).astype("category")), "y", "d")
    scale = pd.Categorical(np.resize(np.array(["never", 2, 3, 4, "always"], dtype=object), 400))
    assert DoubleMLSemiData(DF[["y", "d"]].assign(scale=scale), "y", "d").x.shape == (400, 4)


def test_groups_may_have_levels_that_no_row_has(expected):
    sign = pd.Series(np.where(pd.concat([DF, Z])["x1"] > 0, "high", "low"))
    spare = sign.astype(pd.CategoricalDtype(["high", "gone", "low"]))
    pd.testing.assert_frame_equal(expected.gate(spare).summary, expected.gate(sign).summary)
