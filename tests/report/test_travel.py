"""Results survive being copied, exported and plotted, and users' text stays text on the way."""

import copy
import csv
import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import semi, study_and_census
from matplotlib import pyplot
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, Margins
from semidml.report import joint_effects, plot_balance, plot_comparison, plot_curves, plot_effects

STUDY, CENSUS = study_and_census(m=500, l=500)
X = list(CENSUS)
LABELS = ["=1+1", "<b>|x", "@A1", "\N{GREEK SMALL LETTER BETA}-blocker", "-5"]
STUDY = STUDY.assign(y=STUDY["y"] + 9, g=np.resize(LABELS, 500), dose=np.resize([10, 2, 2, 10, 5, 5, 5], 500))
MODEL = semi(
    DoubleMLSemiData(STUDY.rename(columns={"score": "=score"}), "y", "d", ["age", "income", "=score", "g"])
).fit()
GROUPS = MODEL.effects(by="g")
TIMED = STUDY.assign(y=np.exp(STUDY["score"]), status=STUDY.index % 4 > 0)
SURVIVAL = semi(
    DoubleMLSemiData(TIMED, "y", "d", ["age"], event_col="status"), LogisticRegression(), horizon=1.0, n_folds=2
)
ARMS = DoubleMLSemiAPOS(DoubleMLSemiData(STUDY, "y", "g", X), LinearRegression(), LogisticRegression(), random_state=0)


@pytest.fixture(scope="module", autouse=True)
def fitted():
    SURVIVAL.fit()
    ARMS.fit()
    yield
    pyplot.close("all")


def test_to_dict_is_strict_json_with_the_reported_numbers():
    matched = semi(DoubleMLSemiData(STUDY, "y", "d", X, unlabeled=Margins({"age": 0.2}, 100))).fit()
    for model in (MODEL, SURVIVAL, ARMS, matched):
        for report in (model, model.diagnostics(), model.efficiency(), model.plan()):
            assert json.loads(json.dumps(report.to_dict(), allow_nan=False)) == report.to_dict()
        plain = model.to_dict()
        assert [row["coef"] for row in plain["summary"]] == model.coef.tolist()
        assert_allclose([row["97.5 %"] for row in plain["effects"]], model.effects()["97.5 %"])
    assert matched.to_dict()["settings"]["beta"] == 0 and matched.tipping_point().to_dict()["null"] == 0
    assert matched.diagnostics().to_dict()["margins"][0]["target"] == 0.2


@pytest.mark.filterwarnings("ignore::semidml.SemiDMLWarning")
def test_findings_are_exported_with_their_codes():
    model = semi(DoubleMLSemiData(STUDY.assign(y=STUDY["y"].mask(STUDY.index % 50 == 0, -999)), "y", "d", X)).fit()
    (warning,) = model.to_dict()["warnings"]
    assert (warning["code"], warning["columns"], warning["stake"]) == ("missing_code", ["y"], None)
    assert warning in model.diagnostics().to_dict()["findings"]


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda table: table.copy()])
def test_a_copy_is_the_same_table(duplicate):
    for table in (MODEL.effects(), GROUPS, MODEL.compare(), MODEL.describe(), SURVIVAL.curves([0.5, 1])):
        assert type(duplicate(table)) is type(table) and repr(duplicate(table)) == repr(table)
    assert duplicate(GROUPS).heterogeneity.equals(GROUPS.heterogeneity)


def test_a_deep_copy_shares_nothing_and_a_changed_table_is_plain():
    twin = GROUPS.copy()
    twin.iloc[0, 0] = twin.counts.iloc[0, 0] = -1
    assert GROUPS.iloc[0, 0] != -1 and GROUPS.counts.iloc[0, 0] != -1
    assert type(GROUPS.rename(index=str)) is type(GROUPS.assign(coef=0)) is pd.DataFrame


def test_no_cell_of_a_csv_is_a_formula():
    for table in (GROUPS, GROUPS.counts, MODEL.describe(), ARMS.effects(), ARMS.compare(), MODEL.diagnostics().balance):
        cells = [cell for row in csv.reader(io.StringIO(table.to_csv())) for cell in row]
        assert any(cell.startswith("'=") for cell in cells) and not any(cell.startswith(("=", "@")) for cell in cells)
    back = pd.read_csv(io.StringIO(GROUPS.to_csv()), index_col=[0, 1, 2], float_precision="round_trip")
    assert np.array_equal(back, GROUPS) and "-5" in back.index.unique("group")
    assert "=1+1" in GROUPS.index.unique("group") and "\n'=1+1," in GROUPS.shares.to_csv()


def test_markdown_with_options_escapes_labels_once():
    text = GROUPS.to_markdown(floatfmt=".2f")
    assert r"&lt;b>\|x, mean, 0" in text and f"{GROUPS.iloc[0, 0]:.2f}" in text
    assert len({line.replace(r"\|", "").count("|") for line in text.splitlines()}) == 1


@pytest.mark.parametrize("options", [{}, {"float_format": "%.2f"}])
def test_latex_holds_greek_letters_as_commands(options):
    text = GROUPS.to_latex(**options)
    assert text.isascii() and r"$\beta$-blocker" in text and not set("<|>") & set(text)
    assert "\\caption{$x<1$}" in GROUPS.to_latex(caption="$x<1$", **options)


def test_latex_options_name_the_columns_as_the_table_does():
    text = GROUPS.to_latex(columns=["P>|t|", "2.5 %"], formatters={"2.5 %": lambda value: "low"})
    assert "coef" not in text and text.count("& low") == len(GROUPS) and r"2.5 \%" in text


def test_every_greek_letter_has_a_command():
    table = type(MODEL.effects())(pd.DataFrame({"coef": [1.0]}, ["\u039b\u0391\u03bb\u03c2\u03ac\u03bf\u03a9"]))
    assert r"$\Lambda$$A$$\lambda$$\varsigma$$\acute{\alpha}$$o$$\Omega$" in table.to_latex()


def test_crossed_groups_sort_by_value_in_effects_and_in_gate():
    model = semi(DoubleMLSemiData(STUDY.assign(old=1 * (STUDY["age"] > 0)), "y", "d", [*X, "dose", "old"])).fit()
    table = model.effects(by=("dose", "old")).xs("difference", level="measure")
    assert [float(label.split(",")[0]) for label in table.index.unique("group")] == [2, 2, 5, 5, 10, 10]
    assert_allclose(model.gate(("dose", "old")).summary, table)


def test_new_rows_are_given_by_the_columns_that_were_named():
    new = pd.DataFrame({"g": ["@A1", "=1+1"], "age": [0.0, 1.0], "other": 3})
    projection = MODEL.cate(["age", "g"])
    coef = projection.summary["coef"]
    expected = [coef["Intercept"] + coef["g=@A1"], coef["Intercept"] + coef["age"] + coef["g==1+1"]]
    assert_allclose(projection.confint(new)["effect"], expected)
    groups = MODEL.gate("g")
    assert_allclose(groups.confint(new)["effect"], groups.summary["coef"][["Group_@A1", "Group_=1+1"]])
    squared = MODEL.cate(lambda rows: pd.DataFrame({"square": rows["age"] ** 2}))
    assert_allclose(squared.confint(pd.DataFrame({"age": [2.0]}))["effect"], 4 * squared.coef)
    by_place = MODEL.cate(lambda rows: np.column_stack([np.ones(len(rows)), rows.iloc[:, 0]]))
    assert_allclose(by_place.confint(pd.DataFrame(np.eye(2)))["effect"], by_place.coef)


def test_every_kind_of_result_takes_the_named_columns_and_pickles():
    new = STUDY[["g", "age"]][10:20]
    tree = pickle.loads(pickle.dumps(MODEL.policy_tree(["g", "age"])))
    assert tree.predict(new).equals(
        new.assign(pred_treatment=tree.policy_tree.predict(tree.features[10:20]).astype(int))
    )
    assert_allclose(MODEL.cate("age", cov_type="HC3").confint(new)["effect"], MODEL.cate("age").confint(new)["effect"])
    groups = MODEL.gate(lambda rows: rows["age"] > 0)
    assert pickle.loads(pickle.dumps(groups)).confint(new).equals(groups.confint(new))


def test_gate_of_a_frame_has_doublemls_names_and_all_rows():
    data = DoubleMLSemiData(STUDY, "y", "d", X, unlabeled=CENSUS)
    model = semi(data).fit()
    old = 1.0 * (data.data[["age"]] > 0)
    assert model.gate(old).basis.equals(pd.get_dummies(old["age"], prefix="Group"))
    with pytest.raises(ValueError, match="not fixed before treatment"):
        model.gate(1 * (data.data[["y"]] > 10))


def test_to_dict_tells_of_weights_and_of_external_predictions():
    data = DoubleMLSemiData(STUDY, "y", "d", X, sample_weights=1 + STUDY.index.to_numpy() % 2)
    model = semi(data).fit(external_predictions={"d": {"ml_g0": np.full((500, 1), 9.0)}})
    names = ["has_survey_weights", "has_weights", "external_predictions"]
    assert [model.to_dict()["data"][name] for name in names] == [True, False, ["ml_g0"]]
    assert not any(MODEL.to_dict()["data"][name] for name in names)


def test_a_policy_tree_and_a_benchmark_take_names():
    data = DoubleMLSemiData(STUDY.assign(y=STUDY["y"] - 2 * STUDY["d"]), "y", "d", X, unlabeled=CENSUS)
    model = semi(data).fit()
    by_name, by_frame = (model.policy_tree(given, depth=1) for given in (["age", "score"], data.data[["age", "score"]]))
    assert by_name.predict(CENSUS[["age", "score"]]).equals(by_frame.predict(CENSUS[["age", "score"]]))
    assert model.sensitivity_benchmark("score").equals(model.sensitivity_benchmark(["score"]))


def points(axes):
    return sorted(
        x for ax in np.ravel(axes) for line in ax.lines if line.get_marker() != "None" for x in line.get_xdata()
    )


def test_plot_effects_draws_every_table_of_estimates():
    effects = ARMS.effects()
    tables = [
        joint_effects({"first": MODEL, "second": MODEL}),
        effects.loc["difference"],
        effects.round(2).iloc[:, ::-1],
        pd.concat({"main": effects, "again": effects}, names=["analysis"]),
        MODEL.summary,
        MODEL.gate("g").summary,
        GROUPS.xs("difference", level="measure"),
        GROUPS.loc["@A1"],
        SURVIVAL.curves([1.0]).xs(1.0, level="time"),
    ]
    for table in tables:
        assert_allclose(points(plot_effects(table)), sorted(table["coef"]))
        pyplot.close("all")


@pytest.mark.parametrize(
    ("word", "own"), [("risk", "mean"), ("risk ratio", "ratio"), ("risk difference", "difference")]
)
def test_a_plots_measure_may_be_named_by_the_models(word, own):
    assert points(plot_effects(SURVIVAL, measure=word)) == sorted(SURVIVAL.effects().loc[own, "coef"])


def test_the_other_plots_take_parts_of_their_tables():
    curve = SURVIVAL.curves([0.5, 1.0]).loc["risk", 1]
    assert plot_curves(curve)[0].lines[0].get_ydata().tolist() == curve["coef"].tolist()
    comparison = ARMS.compare().loc["@A1"]
    assert_allclose(points(plot_comparison(comparison)), sorted(comparison["coef"]))
    assert len(plot_balance(MODEL.describe()).get_yticklabels()) == len(MODEL.describe())


def test_the_baseline_table_and_the_diagnostics_have_one_smd():
    model = semi(DoubleMLSemiData(STUDY, "y", "d", X, unlabeled=CENSUS + 0.2)).fit()
    for when in ("before", "after"):
        by_arm = model.diagnostics().balance.filter(like=when)
        assert_allclose(by_arm.abs().max(axis=1), model.describe()["SMD to target", when].abs())
