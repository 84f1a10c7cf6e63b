"""A value means the same in every role, in every dtype and from every source."""

import datetime
import functools
import io
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import assert_same, semi
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, DoubleMLSemiIRM, Margins, SemiDMLWarning
from semidml.econml import SemiSupervisedDRLearner
from semidml.report import plot_effects

STAGES = ["low", "mid", "high"]


def people(n, seed):
    rng = np.random.default_rng(seed)
    columns = {
        "age": rng.normal(size=n).round(2),
        "kids": rng.integers(3, size=n),
        "region": rng.choice(["NA", "Süd", "Unknown", None], n),
        "sex": rng.choice(["female", "male", None], n, p=[0.4, 0.4, 0.2]),
        "stratum": rng.integers(8, 13, n),
        "psu": rng.choice(["NA", "a", "A"], n),
        "weight": rng.integers(4, size=n),
    }
    return pd.DataFrame(columns)


def study(n=400):
    rng = np.random.default_rng(0)
    rows = people(n, 1).assign(d=rng.choice(["drug", "none", None], n, p=[0.45, 0.45, 0.1]))
    rows["y"] = (rng.exponential(2, n) * np.exp(0.3 * rows["age"])).round(1)
    rows["status"] = rng.choice(["Dead", "Alive", "Transplant"], n, p=[0.5, 0.3, 0.2])
    rows.loc[rows["d"].isna(), ["y", "status"]] = np.nan
    return rows


STUDY, CENSUS = study(), people(500, 2)
TEXT = ["region", "sex", "psu", "d", "status"]


def each_text(change, names=TEXT):
    return lambda frame: frame.assign(**{name: change(frame[name].astype(object)) for name in names if name in frame})


def each_number(change):
    return lambda frame: frame.assign(**{name: change(frame[name]) for name in frame if name not in TEXT})


def in_other_spellings(column):
    return column.mask(column.index % 7 == 0, column.str.upper()).mask(column.index % 11 == 0, column + ". ")


def to_polars(frame):
    return pl.DataFrame(frame.astype(object).where(frame.notna(), None).to_dict("list"))


FRAMES = {
    "plain": lambda frame: frame,
    "objects": lambda frame: frame.astype(object),
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "arrow table": pa.Table.from_pandas,
    "polars": to_polars,
    "polars categories": lambda frame: to_polars(frame).cast({name: pl.Categorical for name in TEXT if name in frame}),
    "categories": each_text(lambda column: column.fillna("").astype("category")),
    "blanks": each_text(lambda column: column.fillna(" ")),
    "bytes": each_text(lambda column: column.fillna("").map(str.encode)),
    "spellings": each_text(in_other_spellings, ["sex", "d", "status"]),
    "floats": each_number(lambda column: column.astype(float).replace(0, 16.0**-65)),
    "decimals": each_number(lambda column: column.map(lambda value: Decimal(f"{value:.2f}"), na_action="ignore")),
    "ids as text": lambda frame: frame.assign(stratum=frame["stratum"].map("{:.1f}".format)),
}


def in_parquet(form):
    return lambda frame, folder: FRAMES[form](frame).to_parquet(folder / "a.parquet") or folder / "a.parquet"


def in_folders(frame, folder):
    frame.to_parquet(folder, partition_cols=["psu"])
    return folder


STREAMS = {
    "csv": lambda frame, folder: frame.to_csv(folder / "a.csv", index=False) or folder,
    "csv of floats": lambda frame, folder: (
        each_number(lambda column: column * 1.0)(frame).to_csv(folder / "a.csv", sep=";", decimal=",", na_rep="NULL")
        or folder
    ),
    "dask": lambda frame, folder: dd.from_pandas(frame, 3),
    "dask categories": lambda frame, folder: dd.from_pandas(FRAMES["categories"](frame), 2),
    "folders": in_folders,
    **{
        f"parquet of {form}": in_parquet(form)
        for form in ("plain", "categories", "bytes", "floats", "decimals", "spellings")
    },
}
CENSUS = CENSUS.sort_values("psu", kind="stable", ignore_index=True)  # the order of the folders


def tables(rows, target):
    data = DoubleMLSemiData(
        *(rows, "y", "d", ["age", "kids", "region"]),
        **{"treated": "drug", "event_col": "status", "event": "Dead", "censored": "Alive", "design": "two-sample"},
        **{"unlabeled": target, "sample_weights": "weight", "unlabeled_weights": "weight"},
        **{"cluster_cols": "psu", "strata_cols": "stratum"},
    )
    model = DoubleMLSemiIRM(data, ml_m=0.5, beta=0.3, horizon=2.0, n_folds=2, random_state=0).fit()
    groups = model.effects(by=["region", "sex", ("sex", "kids")])
    found = [model.effects(), groups, groups.counts, model.describe(), model.diagnostics().balance]
    return list(map(pd.DataFrame, found))


@pytest.fixture(scope="module")
def expected():
    return tables(STUDY, CENSUS)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::semidml.OverlapWarning")
@pytest.mark.parametrize("source", [*FRAMES, *STREAMS])
@settings(max_examples=1, deadline=None)
@given(data=st.data())
def test_one_table_in_every_form_gives_the_same_fit_and_tables(tmp_path_factory, expected, source, data):
    forms = list(FRAMES)
    form = forms[(data.draw(st.integers(0, 99)) + [*FRAMES, *STREAMS].index(source) * 5 + 3) % len(forms)]
    target = FRAMES[source](CENSUS) if source in FRAMES else STREAMS[source](CENSUS, tmp_path_factory.mktemp("census"))
    for found, wanted in zip(tables(FRAMES[form](STUDY), target), expected, strict=True):
        pd.testing.assert_frame_equal(found, wanted, rtol=1e-7, atol=1e-10)


TRIAL = STUDY.dropna(subset="d").assign(site=lambda rows: np.resize(["north", "south", "west"], len(rows)))


def trial_fit(rows=TRIAL, x_cols=("age", "site"), **options):
    data = DoubleMLSemiData(rows, "y", "d", list(x_cols), treated="drug", **options)
    horizon = {"horizon": 2.0} if "event_col" in options else {}
    return DoubleMLSemiIRM(data, ml_m=0.5, n_folds=2, random_state=0, **horizon).fit()


def test_statas_missing_values():
    rows = TRIAL[["y", "d", "age", "site"]].assign(age=TRIAL["age"].mask(TRIAL.index % 9 == 0))
    rows = rows.assign(y=rows["y"].mask(rows.index % 8 == 0), site=rows["site"].mask(rows.index % 7 == 0))
    file = io.BytesIO()
    rows.assign(site=rows["site"].fillna("")).to_stata(file, write_index=False)
    read = pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)
    assert isinstance(read["age"][rows["age"].isna().argmax()], pd.io.stata.StataMissingValue)
    model = trial_fit(read)
    assert_same(model, trial_fit(rows))
    assert_allclose((model.framework + model.framework).thetas, 2 * model.coef)


@pytest.mark.parametrize("word", ["Unknown", "NA", ".", ""])
def test_a_word_for_a_missing_status_is_no_competing_event_unless_it_is_named(word):
    rows = TRIAL.replace({"status": {"Alive": word}})
    status = {"event_col": "status", "event": "dead"}
    with pytest.raises(ValueError, match="have a time in 'y' and no status in 'status'"):
        trial_fit(rows, **status, censored="Transplant")
    assert_same(trial_fit(rows, **status, censored=word), trial_fit(**status, censored="Alive"))


def test_a_result_names_its_competing_events():
    model = trial_fit(event_col="status", event="Dead", censored="Alive")
    for text in map(repr, (model, model.effects(), model.curves(), model.effects(by="site"))):
        assert "'status' = 'Transplant' counts as a competing event" in " ".join(text.split())


def test_margins_reach_every_spelling_and_no_blank():
    def fit(rows, shares):
        return trial_fit(rows, unlabeled=Margins({"site": shares}))

    expected = fit(TRIAL, {"north": 0.2, "south": 0.3, "west": 0.5})
    assert_same(
        fit(TRIAL.assign(site=in_other_spellings(TRIAL["site"])), {"North": 0.2, "south": 0.3, "west": 0.5}), expected
    )
    codes = TRIAL["site"].str[0].mask(TRIAL.index % 3 == 0, TRIAL["site"].str[0].str.upper())
    assert_same(fit(TRIAL.assign(site=codes), {"n": 0.2, "s": 0.3, "w": 0.5}), expected)
    blank = TRIAL.replace("north", "")
    assert_same(fit(blank, {"": 0.2, "south": 0.3, "west": 0.5}), expected)
    with pytest.raises(ValueError, match="'site' has a margin, and is missing on"):
        fit(blank, {"south": 0.5, "west": 0.5})


@pytest.mark.parametrize("genotypes", [["AA", "Aa", "aa"], ["AABb", "AaBb", "aabb", "Unknown"]])
def test_case_counts_where_nothing_else_tells_levels_apart(genotypes):
    rows = TRIAL.assign(gene=np.resize(genotypes, len(TRIAL)))
    assert sorted(trial_fit(rows, ["gene"]).effects(by="gene").shares.index) == sorted(genotypes)


@pytest.mark.parametrize(
    "levels",
    [
        ["AaBb", "aabb", "AABB", "other"],
        ["CcDee", "ccDee", "ccddee"],
        ["ab1", "AB1", "cd2"],
        ["5 mM", "5 mm", "no dose"],
        ["allele A", "allele a", "B"],
    ],
    ids=str,
)
def test_codes_that_differ_in_case_stay_apart_and_are_named(levels):
    rows = TRIAL.assign(code=np.resize(levels, len(TRIAL)))
    named = functools.partial(pytest.warns, SemiDMLWarning, match="differ only in case")
    with named():
        assert DoubleMLSemiData(rows, "y", "d", ["code"]).x.shape[1] == len(levels) - 1
    with named():
        assert DoubleMLSemiAPOS(DoubleMLSemiData(rows, "y", "code", ["age"])).treatment_levels == sorted(levels)
    with named():
        assert trial_fit(rows).effects(by="code").shares.index.tolist() == sorted(levels)


def test_a_word_for_missing_with_outcomes_can_be_an_arm():
    rows = TRIAL.replace({"d": {"none": "NA"}})
    with pytest.warns(SemiDMLWarning, match="counts as an arm"):
        assert_same(trial_fit(rows), trial_fit())
    lost = TRIAL.index % 5 == 0
    with pytest.warns(SemiDMLWarning, match="counts as missing"):
        assert_same(*(trial_fit(TRIAL.assign(d=TRIAL["d"].mask(lost, gap))) for gap in ("Unknown", None)))
    unlabeled = TRIAL.assign(site=TRIAL["site"].mask(lost, "NA"), y=TRIAL["y"].mask(lost))
    assert DoubleMLSemiData(unlabeled, "y", "site", ["age"]).n_unlabeled == lost.sum()


@pytest.mark.parametrize(
    ("ids", "in_file"),
    [
        (["ab", "AB", "Ab", "NA", "Total"], None),
        (["1.1", "1.10", "01.1", "2", "2.5"], None),
        ([2**60 + number for number in range(5)], None),
        ([100000, 7, 12, 3, 4], ["1e+05", "007", "12.00", " 3", "4"]),
        ([datetime.date(2020, 1, day) for day in range(13, 18)], [f"{day}/01/2020" for day in range(13, 18)]),
    ],
    ids=str,
)
def test_an_id_of_the_labeled_rows_is_that_id_in_a_file(tmp_path, ids, in_file):
    rows = TRIAL.assign(school=pd.Series(ids * len(TRIAL))[: len(TRIAL)].array)
    CENSUS.assign(school=(in_file or ids) * 100).to_csv(tmp_path / "census.csv", index=False)
    data = DoubleMLSemiData(rows, "y", "d", ["age"], cluster_cols="school", unlabeled=tmp_path)
    assert len(data.table.cluster_codes[0].ids) == 5 and data.n_unlabeled == 500


@pytest.mark.parametrize(
    "ordered",
    [
        lambda rows: rows.astype({"stage": pd.CategoricalDtype(STAGES)}),
        lambda rows: pa.Table.from_pandas(rows.astype({"stage": pd.CategoricalDtype(STAGES, ordered=True)})),
        lambda rows: to_polars(rows).cast({"stage": pl.Enum(STAGES)}),
    ],
    ids=["pandas", "arrow", "polars"],
)
def test_a_category_keeps_its_order(ordered):
    rows = ordered(TRIAL.assign(stage=np.resize(STAGES[::-1], len(TRIAL))))
    model = trial_fit(rows, ["age", "stage"], unlabeled=Margins({"stage": {"high": 0.4, "mid": 0.3, "low": 0.3}}))
    assert model.describe().loc["stage"].index.tolist() == STAGES
    assert model.diagnostics().margins.index.get_level_values(-1).tolist() == [f"share of {stage}" for stage in STAGES]
    for fit in (model, trial_fit(rows)):
        assert fit.effects(by="stage").shares.index.tolist() == STAGES
        assert fit.gate("stage").summary.index.tolist() == [f"Group_{stage}" for stage in STAGES]
        crossed = fit.effects(by=("stage", "kids")).shares.index.tolist()
        assert crossed == [f"{stage}, {kids}" for stage in STAGES for kids in range(3)]
    assert DoubleMLSemiAPOS(DoubleMLSemiData(rows, "y", "stage", ["age"])).treatment_levels == STAGES


@pytest.mark.usefixtures("undrawn")
def test_a_forest_plot_keeps_a_categorys_order():
    model = trial_fit(TRIAL.assign(stage=pd.Categorical(np.resize(STAGES[::-1], len(TRIAL)), STAGES)))
    figure = np.ravel(plot_effects(model.effects(by="stage")))[0].figure
    texts = [text.get_text().strip() for axes in figure.axes for text in (*axes.get_yticklabels(), *axes.texts)]
    assert [text for text in texts if text in STAGES] == STAGES


def test_groups_that_are_called_alike_stay_apart():
    pairs = np.resize([["a, b", "c"], ["a", "b, c"]], (len(TRIAL), 2))
    gaps = np.resize(["(missing)", "b", None], len(TRIAL))
    model = trial_fit(TRIAL.assign(first=pairs[:, 0], second=pairs[:, 1], gaps=gaps))
    for by, count in ((("first", "second"), 2), ("gaps", 3), (["gaps", "site"], 6)):
        groups = model.effects(by=by)
        assert len(groups.shares) == count and groups.index.is_unique
    groups = model.effects(by="gaps")
    assert groups.counts["rows"].sum() == len(TRIAL) and groups.heterogeneity["df"].iloc[0] == 1


@pytest.mark.parametrize("form", [str, "category"])
def test_an_identifier_makes_no_groups(form):
    names = pd.Series([f"p{row}" for row in TRIAL.index], TRIAL.index, name="name").astype(form)
    model = trial_fit(TRIAL.assign(name=names, row=np.arange(len(TRIAL)) // 3))
    for report in (model.gate, model.cate, lambda by: model.effects(by=by)):
        with pytest.raises(
            ValueError, match=f"makes {len(TRIAL)} groups, and {len(TRIAL)} of them hold one labeled row"
        ):
            report("name")
    for by in (names, ("row", "site"), pd.get_dummies(names)):
        with pytest.raises(ValueError, match="of them hold one labeled row"):
            model.effects(by=by)
    with pytest.raises(ValueError, match="of them hold one labeled row"):
        model.gate(names)


def test_the_number_of_groups_has_a_limit():
    rows = pd.concat([TRIAL] * 9, ignore_index=True)
    model = semi(
        DoubleMLSemiData(rows.assign(town=[f"t{row % 1001}" for row in rows.index]), "y", "d", ["age"], treated="drug")
    )
    with pytest.raises(ValueError, match="makes 1,001 groups, and the limit is 1,000"):
        model.fit().effects(by="town")


@pytest.mark.parametrize(
    ("options", "subject"),
    [
        ({"x_cols": ["age", "odd"]}, "Covariate 'odd'"),
        ({"proxy_cols": "odd"}, "Proxy 'odd'"),
        ({"sample_weights": "odd"}, "sample_weights 'odd'"),
        ({"y_col": "odd"}, "Outcome 'odd'"),
    ],
)
def test_an_error_names_the_role(options, subject):
    with pytest.raises(ValueError, match=f"^{subject} has .* infinite values"):
        DoubleMLSemiData(TRIAL.assign(odd=np.inf), **{"y_col": "y", "d_cols": "d", "x_cols": ["age"]} | options)


def test_the_econml_learner_reads_a_treatment_alike():
    given = STUDY["d"].astype(object)
    learners = (
        SemiSupervisedDRLearner(categories=["none", "drug"], random_state=0).fit(STUDY["y"], each, X=STUDY[["age"]])
        for each in (given, in_other_spellings(given).fillna(""))
    )
    assert_allclose(*(learner.ate_ for learner in learners))


@pytest.mark.filterwarnings("ignore::semidml.OverlapWarning")
@pytest.mark.parametrize("form", ["blanks", "bytes", "spellings"])
@pytest.mark.parametrize("absent", ["male", None])
def test_the_overlap_rule_picks_the_same_rows_of_any_form(form, absent):
    rows = TRIAL[TRIAL["sex"].fillna("") != (absent or "")]
    rules = []
    for change in (FRAMES["plain"], FRAMES[form]):
        data = DoubleMLSemiData(change(rows), "y", "d", ["age", "sex"], treated="drug", unlabeled=change(CENSUS))
        rule = DoubleMLSemiIRM(data, ml_m=0.5, beta=0.0, n_folds=2, random_state=0).fit().overlap_rule()
        rules.append([rule.se, *change(CENSUS).query(rule.query).index])
    assert_allclose(*rules)
    assert len(rules[0]) < 450
