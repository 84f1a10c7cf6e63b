"""Streamed unlabeled rows give what the same rows give in memory."""

import contextlib
import os
import pickle
import threading

import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from distributed import Client, LocalCluster
from helpers import (
    assert_same,
    external,
    paper_two_sample,
    result,
    semi,
    warnings_of,
)
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_info, threadpool_limits

from semidml import DoubleMLSemiData, SemiDMLWarning
from semidml.data import scan
from semidml.data.io import stream
from semidml.data.scan import Scan
from semidml.datasets import make_two_sample
from semidml.refine import Iterative

SIM = make_two_sample(300, 4000, mean_shift=0.4, random_state=0)
Z = SIM.unlabeled.sort_values("x1", ignore_index=True)  # files are often sorted
Z["wt"] = np.random.default_rng(0).uniform(0.5, 2, 4000)
CUTS = [0, 300, 300, 2700, 4000]


@pytest.fixture(autouse=True)
def small_bounds(monkeypatch):
    monkeypatch.setattr(scan, "SAMPLE_ROWS", 1500)
    monkeypatch.setattr(stream, "_BATCH_VALUES", 0)


@pytest.fixture
def folder(tmp_path):
    for number in range(4):
        Z[CUTS[number] : CUTS[number + 1]].to_parquet(tmp_path / f"part{number}.parquet", row_group_size=700)
    (tmp_path / "_SUCCESS").touch()
    return tmp_path


def data(unlabeled, **settings):
    return DoubleMLSemiData(SIM.frame, "y", "d", unlabeled=unlabeled, **settings)


@pytest.mark.parametrize("design", ["one-sample", "two-sample"])
@pytest.mark.parametrize("score", ["ATE", "ATT"])
@pytest.mark.parametrize(
    "settings",
    [{"n_rep": 2}, {"riesz": "kl", "normalize_ipw": True}, {"refine": ["tmle", "power"], "ml_s": None}],
    ids=["plain", "riesz", "refined"],
)
def test_equals_the_fit_in_memory(folder, design, score, settings):
    streamed, loaded = (semi(data(z, design=design), score=score, n_folds=2, **settings).fit() for z in (folder, Z))
    assert_same(streamed, loaded)
    pd.testing.assert_frame_equal(streamed.compare(0.9), loaded.compare(0.9), rtol=1e-9)


def test_iterative_step_reports_and_survey_weights(folder):
    settings = {"refine": Iterative(riesz="ls", tol=0.05), "n_folds": 2, "beta": 0.2}
    streamed, loaded = (semi(data(z, unlabeled_weights="wt"), **settings).fit() for z in (folder, Z))
    assert_same(streamed, loaded)
    assert str(streamed.efficiency()) == str(loaded.efficiency())
    assert str(streamed.diagnostics()) == str(loaded.diagnostics())


def test_pretrained_models_give_the_papers_formula(folder):
    x, y, d = data(Z).x, data(Z).y, data(Z).d
    g0, g1 = (LinearRegression().fit(x[d == arm], y[d == arm]) for arm in (0, 1))
    m, s = LogisticRegression().fit(x[:300], d[:300]), LogisticRegression().fit(x, ~np.isnan(d))
    ml_g = {0: FrozenEstimator(g0), 1: FrozenEstimator(g1)}
    model = semi(data(folder), ml_g, FrozenEstimator(m), ml_s=FrozenEstimator(s), score="ATT", beta=0.3).fit()
    values = g0.predict(x), g1.predict(x), m.predict_proba(x)[:, 1], s.predict_proba(x)[:, 1]
    np.testing.assert_allclose(result(model), paper_two_sample("ATT", 0.3, y, d, *values), rtol=1e-9)


def test_every_source_and_partitioning_agrees(folder, tmp_path_factory):
    single = tmp_path_factory.mktemp("one") / "all.parquet"
    Z.to_parquet(single)
    expected = semi(data(Z)).fit()
    for source in (str(single), dd.from_pandas(Z, npartitions=7), dd.read_parquet(folder)):
        assert_same(semi(data(source)).fit(), expected)
    model = semi(data(folder)).fit()
    assert result(model) == result(semi(data(folder)).fit()) == result(pickle.loads(pickle.dumps(model)).fit())


def test_the_sample_spans_sorted_partitions(folder):
    sample = Scan.of(data(folder).table, 0).sample.covariates.matrix[:, 0]
    assert len(sample) == 1500
    np.testing.assert_allclose(np.quantile(sample, [0.1, 0.5, 0.9]), Z["x1"].quantile([0.1, 0.5, 0.9]), atol=0.15)


def test_columns_in_folder_names(tmp_path):
    frame = SIM.frame.assign(site=np.where(SIM.frame["x5"] > 0, "a", "b"))
    unlabeled = Z.assign(site=np.repeat(["a", "b", "c"], [2000, 1900, 100]))
    unlabeled.to_parquet(tmp_path, partition_cols=["site"])
    models = [semi(DoubleMLSemiData(frame, "y", "d", unlabeled=z)).fit() for z in (tmp_path, unlabeled)]
    assert "'site' is in ['c'] on 100 unlabeled rows" in " ".join(models[0].diagnostics().findings)
    assert_same(*models)


@pytest.mark.parametrize("method", ["normal", "wild"])
def test_bootstrap(folder, method):
    # With the true outcome model and little noise, much of the variance is the unlabeled rows'.
    model = semi(
        DoubleMLSemiData(SIM.frame.assign(y=SIM.frame.eval("d * x1 + x3")), "y", "d", unlabeled=folder), beta=0.07
    )
    np.random.seed(0)
    model.fit().bootstrap(method, 5000)
    assert model.boot_t_stat.std() == pytest.approx(1, abs=0.04)
    np.testing.assert_allclose(model.confint(joint=True), model.confint(), rtol=0.02)


def test_what_needs_memory_says_so(folder):
    model = semi(data(folder)).fit()
    for action in (
        lambda: model.predictions,
        lambda: model.psi,
        lambda: model.smpls,
        lambda: model.gate(Z),
        lambda: model.framework - model.framework,
        lambda: model.fit(external_predictions=external(ml_m=np.ones(4300))),
        lambda: model.sensitivity_benchmark(["x1"]),
        model.evaluate_learners,
    ):
        with pytest.raises(NotImplementedError, match="every row in memory"):
            action()
    assert "Unlabeled rows: 4000, streamed" in str(model)


def damage_a_page(path):
    raw = bytearray(path.read_bytes())
    raw[4:200] = b"\xff" * 196
    path.write_bytes(raw)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.write_bytes(b"not parquet"),
        damage_a_page,
        lambda path: Z.rename(columns={"x2": "X2"}).to_parquet(path),
        lambda path: Z.assign(x2="text").to_parquet(path),
        lambda path: Z.assign(x2=np.inf).to_parquet(path),
    ],
)
def test_a_bad_file_is_named(folder, spoil):
    spoil(folder / "part2.parquet")
    with pytest.raises(ValueError, match=r"part2\.parquet"):
        semi(data(folder)).fit()


@pytest.mark.slow
def test_cluster_and_a_lost_worker(folder, tmp_path_factory):
    marker, parent = tmp_path_factory.mktemp("marker") / "died", os.getpid()

    class DiesOnce(LinearRegression):
        """Ends the first worker process that scores with it."""

        def predict(self, X):
            if os.getpid() != parent:
                with contextlib.suppress(FileExistsError):
                    marker.touch(exist_ok=False)
                    os._exit(1)
            return super().predict(X)

    expected = semi(data(folder), score="ATT").fit()
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster):
        with joblib.parallel_config(backend="dask"):
            assert_same(semi(data(dd.read_parquet(folder)), score="ATT").fit(n_jobs_cv=-1), expected)
        survivor = semi(data(folder), DiesOnce(), score="ATT").fit()
    assert marker.exists()
    assert_same(survivor, expected, 1e-12)


@pytest.mark.parametrize(
    "levels",
    [
        [False, True],
        np.float32([0.1, 0.7]),
        [1.0, 2.0, np.nan],
        pd.Categorical([10, 20]),
        pd.Categorical([False, True]),
    ],
    ids=["bool", "float32", "null", "coded", "coded bool"],
)
def test_folder_keys_keep_their_values(tmp_path, levels):
    def keyed(frame):
        return frame.assign(key=pd.Series(levels).take(np.arange(len(frame)) % len(levels)).array)

    frame, unlabeled = keyed(SIM.frame), keyed(Z).sort_values("key", kind="stable")
    frame["y"] += 50 * frame["d"] * frame["key"].astype(float).fillna(3)
    for key, part in unlabeled.groupby(unlabeled["key"].map(str, na_action="ignore").astype(object), dropna=False):
        text = "__HIVE_DEFAULT_PARTITION__" if pd.isna(key) else str(part["key"].iloc[0]).lower()
        (tmp_path / f"key={text}").mkdir()
        part.drop(columns="key").to_parquet(tmp_path / f"key={text}" / "0.parquet")
    learners = (
        make_pipeline(SimpleImputer(add_indicator=True), last) for last in (LinearRegression(), LogisticRegression())
    )
    ml_g, ml_m = learners
    models = [
        semi(DoubleMLSemiData(frame, "y", "d", unlabeled=z), ml_g, ml_m, ml_s="kl").fit() for z in (tmp_path, unlabeled)
    ]
    assert_same(*models, 1e-11)


@pytest.mark.parametrize(
    ("marker", "name"),
    [("_delta_log/0.json", "Delta"), ("metadata/v1.metadata.json", "Iceberg"), (".hoodie/x", "Hudi")],
)
@pytest.mark.parametrize("given", [".", "table", "table/data"])
def test_tables_with_a_log_are_refused(tmp_path, marker, name, given):
    for path in (tmp_path / "table" / marker, tmp_path / "table" / "data" / "0.parquet"):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    with pytest.raises(ValueError, match=f"{name}.*pass a Dask or pandas DataFrame"):
        data(tmp_path / given)


def test_a_summary_file_says_which_files_are_live(tmp_path):
    dd.from_pandas(Z, npartitions=3).to_parquet(tmp_path, write_metadata_file=True)
    (Z + 5).to_parquet(tmp_path / "old.parquet")
    with pytest.warns(SemiDMLWarning, match="1 files that .*_metadata does not list"):
        assert_same(semi(data(tmp_path)).fit(), semi(data(Z)).fit())
    (tmp_path / "part.1.parquet").unlink()
    with pytest.raises(ValueError, match=r"lists .*part\.1\.parquet, which is not there"):
        data(tmp_path)


def test_a_dask_frame_whose_order_changes():
    shuffled = dd.from_pandas(Z, npartitions=2).map_partitions(lambda part: part.sample(frac=1))
    assert sum("changed between two passes" in text for text in warnings_of(semi(data(shuffled), n_rep=2).fit)) == 1


@pytest.mark.slow
def test_tasks_run_under_the_fits_settings(folder):
    class Strict(LinearRegression):
        def predict(self, X):
            in_task = threading.current_thread() is not threading.main_thread()
            assert not in_task or {pool["num_threads"] for pool in threadpool_info()} == {1}
            return super().predict(X[["x1", "x2"]])

        def fit(self, X, y):
            return super().fit(X[["x1", "x2"]], y)

    ml_g = make_pipeline(StandardScaler(), Strict())
    with sklearn.config_context(transform_output="pandas"), threadpool_limits(2):
        streamed, loaded = (semi(data(z), ml_g, riesz="kernel", n_folds=2).fit() for z in (folder, Z))
    pd.testing.assert_frame_equal(streamed.compare(), loaded.compare())  # another pass, outside the context


def bands(frame):
    return pd.cut(frame["x1"], [-np.inf, 0, 1, np.inf], labels=["low", "middle", "high"])


@pytest.mark.slow
@pytest.mark.parametrize("score", ["ATE", "ATT"])
@pytest.mark.parametrize("design", ["one-sample", "two-sample"])
@pytest.mark.parametrize("ids", [None, int, str])
def test_groups_sensitivity_and_clusters_equal_those_in_memory(tmp_path, design, score, ids):
    study = SIM.frame.assign(school=(np.arange(300) % 100).astype(ids))
    census = Z.assign(school=(50 + np.arange(4000) ** 2 % 701).astype(ids))  # half of the study's are in both
    for number, part in census.groupby(np.arange(4000) // 1500):
        part.to_parquet(tmp_path / f"{number}.parquet")
    options = {"design": design, "cluster_cols": ids and "school"}
    options |= {"unlabeled_weights": "wt"} if design == "two-sample" else {}
    both = [DoubleMLSemiData(study, "y", "d", list(SIM.unlabeled), unlabeled=z, **options) for z in (tmp_path, census)]
    streamed, loaded = (semi(each, score=score, n_rep=2, n_folds=3, refine="balance").fit() for each in both)
    assert_same(streamed, loaded)
    rows = both[1].data
    for model in (streamed, loaded):
        np.testing.assert_allclose(model.gate(bands).confint(), loaded.gate(bands(rows)).confint(), rtol=1e-9)
        basis = rows[["x1", "x2"]].assign(Intercept=1.0)[["Intercept", "x1", "x2"]]
        pd.testing.assert_frame_equal(model.cate(["x1", "x2"]).summary, loaded.cate(basis).summary, rtol=1e-8)
    ours, theirs = (model.sensitivity_analysis(0.05, 0.04).sensitivity_params for model in (streamed, loaded))
    for name in ("theta", "se", "ci"):
        np.testing.assert_allclose(list(ours[name].values()), list(theirs[name].values()), rtol=1e-9)
    assert ours["rva"] == pytest.approx(theirs["rva"], rel=1e-6)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda frame: pd.qcut(frame["x1"], 3), "other values when it gets other rows"),
        (lambda frame: frame["x1"] > frame["x1"].mean(), "other values when it gets other rows"),
        (lambda frame: frame["x2"].round() > frame["x2"].round().median(), "other values when it gets other rows"),
        (lambda frame: frame["year"] > 1988, "asks for 'year'"),
        (lambda frame: frame.year > 1988, "asks for 'year'"),
        (lambda frame: frame["x1"][:5], "a row for each row"),
        ("region", "lacks the columns"),
    ],
)
def test_a_rule_that_cannot_run_on_blocks_is_refused(folder, rule, message):
    with pytest.raises(ValueError, match=message):
        semi(data(folder)).fit().gate(rule)


@pytest.mark.parametrize("refine", [None, "balance"])
def test_the_reports_share_one_pass(folder, monkeypatch, refine):
    model = semi(data(folder), refine=refine).fit()
    passes = []
    visit = stream.Stream.map
    monkeypatch.setattr(stream.Stream, "map", lambda *given: passes.append(1) or visit(*given))
    model.compare(), model.efficiency(), model.plan(), model.effects(), model.bootstrap()
    assert len(passes) == 1


@pytest.mark.parametrize("options", [{}, {"cluster_cols": "school", "unlabeled_weights": "wt"}], ids=["rows", "survey"])
@pytest.mark.parametrize("change", ["rewritten", "added", "removed"])
@pytest.mark.filterwarnings("ignore:The labeled and unlabeled samples clearly differ")
def test_a_source_that_has_changed_is_refused_until_a_refit_reads_it_anew(tmp_path, change, options):
    census = Z.sample(frac=1, random_state=0, ignore_index=True).assign(school=np.arange(4000) // 20)
    census[:1000].to_parquet(tmp_path / "a.parquet")
    census[1000:2000].to_parquet(path := tmp_path / "b.parquet")

    def model_of(source):
        study = SIM.frame.assign(school=-np.arange(300))
        return semi(DoubleMLSemiData(study, "y", "d", list(SIM.unlabeled), unlabeled=source, **options), beta=None)

    model = model_of(tmp_path).fit()
    if change == "removed":
        path.unlink()
    else:
        census[2000:].to_parquet(path if change == "rewritten" else tmp_path / "c.parquet")
    for report in (lambda: model.gate(bands), lambda: model.gate(bands), model.describe):
        with pytest.raises(ValueError, match=r"changed since.*fit\(\) again"):
            report()
    expected = model_of(pd.read_parquet(tmp_path)).fit()
    assert_same(model.fit(), expected)
    assert_same(semi(model._given_data, beta=None).fit(), expected)
    assert model.n_obs == expected.n_obs
    np.testing.assert_allclose(model.gate(bands).summary, expected.gate(bands).summary)


@pytest.mark.parametrize("kind", ["parquet", "csv", "dask"])
@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"y": [np.nan] * 3999 + [1.0]}, {}, r"unlabeled has values in \['y'\]"),
        ({"y": np.nan, "d": ""}, {}, None),
        ({"z": 1.0}, {"proxy_cols": "z"}, r"The proxies \['z'\] have values"),
        ({"x1": [0.0] * 3999 + [np.nan]}, {"force_all_x_finite": True}, "force_all_x_finite is True"),
        ({"wt": -1.0}, {"unlabeled_weights": "wt"}, "unlabeled_weights 'wt' is missing or negative"),
        ({"wt": 0.0}, {"unlabeled_weights": "wt"}, "unlabeled_weights are all 0"),
    ],
)
def test_streamed_rows_get_the_checks_of_rows_in_memory(tmp_path, kind, columns, options, message):
    census = Z.assign(**columns)
    source = dd.from_pandas(census, 3) if kind == "dask" else tmp_path / f"census.{kind}"
    if kind != "dask":
        getattr(census, f"to_{kind}")(source)
    for unlabeled in (census, source):
        with pytest.raises((ValueError, SemiDMLWarning), match=message) if message else contextlib.nullcontext():
            study = SIM.frame.assign(z=np.sin(SIM.frame["y"]))
            semi(DoubleMLSemiData(study, "y", "d", list(SIM.unlabeled), unlabeled=unlabeled, **options)).fit()


def test_a_dask_frame_with_one_changed_value_is_refused_on_every_pass(tmp_path):
    Z.to_parquet(path := tmp_path / "census.parquet")
    model = semi(data(dd.read_parquet(path))).fit()
    Z.assign(x2=Z["x2"].mask(Z.index == 1001, 0.0)).to_parquet(path)
    for action in (lambda: model.gate(bands), lambda: model.effects(by=bands), model.describe, model.fit, model.fit):
        with pytest.raises(ValueError, match="have changed since they were first read"):
            action()


@pytest.mark.parametrize("argument", ["cluster_cols", "strata_cols"])
@pytest.mark.parametrize("written", ["{:03}".format, lambda number: np.float32(number / 10)], ids=["padded", "float32"])
def test_ids_that_lost_their_padding_or_their_precision(tmp_path, argument, written):
    def fit(in_study, in_census, as_file):
        study = SIM.frame.assign(school=[in_study(row % 50) for row in range(300)], unit=np.arange(300) // 50)
        census = SIM.unlabeled.assign(
            school=[in_census(row % 50) for row in range(4000)], unit=np.arange(4000) // 50 % 6
        )
        census.to_csv(tmp_path / "census.csv")
        options = {"cluster_cols": "unit", argument: "school", "unlabeled": tmp_path if as_file else census}
        return semi(DoubleMLSemiData(study, "y", "d", list(SIM.unlabeled), **options)).fit()

    for as_file in (False, True):
        assert_same(
            fit(written, lambda number: round(float(written(number)), 1), as_file), fit(written, written, False)
        )
