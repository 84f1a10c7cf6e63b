"""The remedies for frames, columns and roles."""

import numpy as np
import pandas as pd
import polars as pl
from doubleml import DoubleMLData, DoubleMLSSMData
from remedies import CENSUS, ROW, STUDY, X, each_of, follow, job
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, DoubleMLSemiIRM
from semidml.learners.forms import forms_for
from semidml.riesz import AutoRiesz

Data = DoubleMLSemiData
DAY = pd.Timedelta(days=1)
GAPPY = STUDY.assign(y=STUDY["y"].mask(ROW % 4 == 0))
STACKED = pd.concat([STUDY, CENSUS], ignore_index=True)
IMPUTING = {"ml_g": make_pipeline(SimpleImputer(), LinearRegression()), "ml_m": "auto", "ml_s": "auto"}
NAMED = {"x_cols": X}
WEIGHTS = 1.0 + ROW % 3
SCORED = STUDY.assign(z=STUDY["y"] + np.sin(ROW))
PROXY = {"proxy_cols": "z"}


def one(frame=STUDY, **options):
    """A job with no unlabeled table."""
    return job(frame, None, **options)


def with_column(values, **options):
    return one(STUDY.assign(extra=values), **options)


def arrays(x=STUDY[X], y=STUDY["y"], **options):
    return job(lambda: Data.from_arrays(x, y, STUDY["d"].to_numpy(), **options))


def both(study, census, **options):
    return job(STUDY.assign(extra=np.resize(study, 400)), CENSUS.assign(extra=np.resize(census, 500)), **options)


def selected(codes):
    return job(lambda: Data.from_doubleml(DoubleMLSSMData(STUDY.assign(s=codes), "y", "d", X, s_col="s")))


def from_doubleml(x_cols):
    return job(lambda: Data.from_doubleml(DoubleMLData(STUDY.assign(w=WEIGHTS), "y", "d", x_cols), sample_weights="w"))


def activate(name):
    data = Data(STUDY.assign(other=ROW % 2), "y", "d", X)
    data.d_cols = name
    data.set_x_d("other")


durations = GAPPY["y"] * DAY
dates = pd.Timestamp("2020-01-01") + durations
status = (STUDY["y"] > 1).map({True: "ill", False: "well"}).mask(ROW % 4 == 0)
grade = pd.cut(GAPPY["y"], [-np.inf, 0, 3, np.inf], labels=["low", "mid", "high"]).astype(object)
in_kg = STUDY["y"].round(2).astype(str).mask(ROW == 3, "2.5 kg")
thousands = pd.Series([f"{1000 + row:,}" for row in ROW])
counts = pd.Series(np.resize(["None", "1 ", "$2"], 400), dtype=object)
codes = pd.Series(ROW % 4).astype(str).mask(ROW % 50 == 0, "n/a")
capped = pd.Series(np.resize(["0", "1", "2", "3+"], 400))
labelled = pd.Series(pd.Categorical(ROW % 30).rename_categories({29: "top"}))
fractions = pd.Series((ROW % 15) / 2).astype("category")
months = pd.Series(pd.period_range("2020-01", periods=4, freq="M")[ROW % 4])
arms = STUDY.assign(d=np.where(ROW % 3 == 2, 2, STUDY["d"]))
sexes = pd.Series(np.resize(["f", "F", "m"], 400))
unknown = STUDY.assign(d=arms["d"].map({0: "placebo", 1: "drug", 2: "Unknown"}))
sites = STUDY.assign(d=[f"site {row % 21}" for row in ROW])
dose = STUDY.assign(d=np.random.default_rng(0).random(400))
lost_arm = arms.assign(y=arms["y"].mask(arms["d"] == 2))
nested = STUDY.assign(house=ROW // 2, village=ROW // 8)
proxied = GAPPY.assign(z=GAPPY["y"] + np.sin(ROW))
backwards = STUDY["y"][::-1]
many = np.arange(60_000)
postcodes = pd.DataFrame({"y": many % 7, "d": many % 2, "x": many % 5, "post": pd.Categorical(many // 3)})
APOS = {"kind": DoubleMLSemiAPOS, "truth": None}


def indicators_fit(frame, **roles):
    return lambda: Data(frame, "y", "d", **roles).table.encoder.check_size(len(frame))


def defaults_take(frame, **roles):
    return lambda: forms_for(AutoRiesz(), Data(frame, "y", "d", **roles).table.seen.covariates)


genes = (
    pd.DataFrame(np.random.default_rng(0).normal(size=(20, 10_001))).add_prefix("g").assign(y=ROW[:20], d=ROW[:20] % 2)
)


# fmt: off
CASES = [
    ("Choose a unit", one(STUDY.assign(y=durations)), one(STUDY.assign(y=durations / DAY))),
    ("Choose a unit", with_column(ROW % 9 * DAY), with_column(ROW % 9 * DAY / DAY)),
    ("Count the time since", one(STUDY.assign(y=dates)),
     one(STUDY.assign(y=(pd.to_datetime(dates) - dates.min()) / DAY))),
    ("Code it as 0 and 1", one(STUDY.assign(y=status)),
     one(STUDY.assign(y=status.map({"ill": 0, "well": 1})), truth=-0.27)),
    ("Give each value its number", one(STUDY.assign(y=grade)),
     one(STUDY.assign(y=grade.map({"low": 0, "mid": 1, "high": 2})), truth=0.55)),
    ("Write each as a plain number", one(STUDY.assign(y=in_kg)),
     one(STUDY.assign(y=in_kg.replace("2.5 kg", "2.5"))), one(STUDY.assign(y=in_kg.replace("2.5 kg", "")))),
    ("Replace it by 0 or NaN", with_column(counts), with_column(counts.replace("None", 0))),
    ("Say which when you read", with_column(thousands), with_column(thousands.str.replace(",", "").astype(int))),
    ("holds numbers as text", with_column(codes),
     with_column(pd.to_numeric(codes, errors="coerce"), **IMPUTING), with_column(codes.astype("category"))),
    ("If these are levels", with_column(capped), with_column(capped.astype("category"))),
    ("a few value labels", with_column(labelled),
     with_column(labelled.cat.rename_categories({"top": 29}).astype(float)),
     with_column(labelled.cat.rename_categories("code {}".format), ml_m="auto")),
    ("If it is a quantity", with_column(fractions), with_column(fractions.astype(float))),
    ("values. Convert it with .astype('category')", with_column(months), with_column(months.astype("category"))),
    ("like an identifier", with_column([f"id{row}" for row in ROW]), with_column([f"id{row}" for row in ROW], data=NAMED),
     lambda: Data(STUDY.assign(extra=pd.Categorical([f"id{row}" for row in ROW])), "y", "d")),
    ("missing on every labeled row", with_column(np.nan), with_column(np.nan, data=NAMED)),
    ("infinite values. Correct them", one(GAPPY.fillna(np.inf)), one(GAPPY), one(STUDY)),
    ("Write it exactly as one of them", both(["Aa", "aa"], ["AA", "aa"]), both(["Aa", "aa"], ["Aa", "aa"])),
    ("differs between the samples", both(["m", "f"], [1, 2]), both(["m", "f"], ["m", "f"]),
     both(["m", "f"], [1, 2], data=NAMED)),
    ("missing on every unlabeled row", both([1, 2], [np.nan]), both([1, 2], [1, 2]), both([1, 2], [np.nan], data=NAMED)),
    ("x_cols can name the shared covariates", job(STUDY.assign(extra=ROW % 3)), job(STUDY.assign(extra=ROW % 3), data=NAMED)),
    ("GB. Merge rare levels", one(postcodes), indicators_fit(postcodes.assign(post=pd.Categorical(many % 9))),
     indicators_fit(postcodes.assign(post=many // 3)), indicators_fit(postcodes, cluster_cols="post")),
    ("the default learners take at most {}. Merge rare levels", defaults_take(postcodes),
     defaults_take(postcodes.assign(post=pd.Categorical(many % 90))), defaults_take(postcodes.assign(post=many // 3)),
     defaults_take(postcodes, cluster_cols="post")),
    ("Name fewer in x_cols", defaults_take(genes), defaults_take(genes, x_cols=["g1", "g2"])),
    ("Collect a lazy frame", one(pl.DataFrame(STUDY.to_dict("list")).lazy()),
     one(pl.DataFrame(STUDY.to_dict("list")).lazy().collect()), arrays(STUDY[X].to_numpy())),
    ("Wrap a frame as", lambda: DoubleMLSemiIRM(STUDY), one()),
    ("Rename or drop the copies", one(pd.concat([STUDY, STUDY["age"]], axis=1)), one()),
    ("Give a table of rows", arrays(np.zeros((400, 2, 2))), arrays()),
    ("Give one per row", arrays(y=STUDY["y"][:9]), arrays()),
    ("Put them in one order", arrays(y=backwards), arrays(y=backwards.loc[STUDY.index]),
     arrays(y=STUDY["y"].set_axis(backwards.index).to_numpy())),
    ("Recode it", selected(1 + (ROW % 4 > 0)), selected(1 * (ROW % 4 > 0))),
    ("has no labeled rows", one(STUDY.assign(y=np.nan)), one(GAPPY)),
    ("holds no single values", with_column([[row] for row in ROW]), with_column(ROW % 3)),
    ("holds bytes that are not UTF-8", with_column(np.resize([b"s\xfcd", b"nord"], 400)), with_column(np.resize(["süd", "nord"], 400))),
    ("which differ only in case", with_column(sexes), with_column(sexes.str.upper()),
     with_column(sexes.map({"f": "former", "F": "female", "m": "male"}))),
    ("If it is an arm, rename it", one(unknown, **APOS), one(unknown.replace("Unknown", "other"), **APOS),
     one(unknown.replace("Unknown", np.nan), **APOS)),
    ("is not a level of", one(data={"treated": 2}), one(data={"treated": 1})),
    ("treated= is for two levels", one(arms, data={"treated": 1}), one(arms, **APOS)),
    ("Merge some, or keep", one(sites, **APOS), one(sites.assign(d=[f"site {row % 21 // 7}" for row in ROW]), **APOS),
     one(sites[ROW % 21 < 2], ml_m="auto", **APOS)),
    ("If it is continuous", one(dose, **APOS), one(dose.assign(d=pd.cut(dose["d"], 3, labels=False)), **APOS)),
    ("Leave it out of treatment_levels", one(lost_arm, **APOS), one(lost_arm, treatment_levels=[0, 1], **APOS)),
    ("Check {}.", one(data={"y_col": "Y"}), one()),
    ("Check x_cols", one(data={"x_cols": ["Age"]}), one(data=NAMED)),
    ("Name at least one in x_cols", one(data={"x_cols": []}), one(data=NAMED)),
    ("Give each one role", one(data={"x_cols": [*X, "y"]}), one(data=NAMED)),
    ("takes the names of columns", one(data={"y_col": STUDY["y"]}), one(), arrays()),
    ("Give exactly one column", one(data={"y_col": ["y", "age"]}), one(data={"y_col": ["y"]})),
    ("Leave z_cols", one(data={"z_cols": "age"}), one(data={"z_cols": None})),
    ("Set d_cols to it", lambda: activate("d"), lambda: activate("other")),
    ("Unknown design", job(data={"design": "two"}), job(data={"design": "two-sample"})),
    ("so set design", job(STACKED), job(STACKED, data={"design": "one-sample"}),
     job(STACKED, data={"design": "two-sample"})),
    ("Set it to 'allow-nan'", one(STACKED, data={"force_all_d_finite": True}),
     one(STACKED, data={"force_all_d_finite": "allow-nan"})),
    ("Drop them, or put those rows in data", job(STUDY[:250], STUDY[250:]), job(STUDY[:250], STUDY[250:][X]), one()),
    ("put them in data, whether or not it was recorded", job(SCORED[:300], SCORED[300:][[*X, "z"]], data=PROXY),
     one(SCORED.assign(y=SCORED["y"].mask(ROW >= 300)), data=PROXY), job(SCORED[:300], SCORED[300:][X], data=PROXY)),
    ("Leave it out of proxy_cols", one(proxied, data={"proxy_cols": "z"}), one(proxied, data=NAMED)),
    ("Check sample_weights", one(data={"sample_weights": "w"}),
     one(STUDY.assign(w=WEIGHTS), data={"sample_weights": "w"})),
    ("Check unlabeled_weights", job(data={"unlabeled_weights": "w"}),
     job(STUDY, CENSUS.assign(w=2), data={"unlabeled_weights": "w"})),
    ("Give each a weight of 0 or more", one(data={"sample_weights": WEIGHTS - 2}),
     one(data={"sample_weights": WEIGHTS - 1})),
    ("unlabeled_weights are all 0", job(data={"unlabeled_weights": np.zeros(500)}),
     job(data={"unlabeled_weights": np.arange(500) % 2})),
    ("unlabeled_weights alone describe", one(STACKED, data={"unlabeled_weights": np.ones(500)}),
     one(STACKED, data={"unlabeled_weights": np.ones(500), "design": "two-sample"}),
     one(STACKED, data={"unlabeled_weights": np.ones(500), "sample_weights": np.ones(900)})),
    ("Give unlabeled_weights on the same scale", job(data={"sample_weights": WEIGHTS, "design": "one-sample"}),
     job(data={"sample_weights": WEIGHTS, "design": "one-sample", "unlabeled_weights": np.full(500, 2)})),
    ("Name the covariates in x_cols", with_column(WEIGHTS, data={"sample_weights": 2 * WEIGHTS}),
     with_column(WEIGHTS, data={"sample_weights": 2 * WEIGHTS} | NAMED)),
    ("and are among the covariates", from_doubleml(None), from_doubleml(X)),
    ("for two-way clustering", one(nested.assign(c=ROW % 25), data={"cluster_cols": ["house", "village", "c"]}),
     one(nested, data={"cluster_cols": "village"} | NAMED),
     one(nested.assign(c=ROW % 25), data={"cluster_cols": ["village", "c"]} | NAMED)),
    ("is nested in", one(nested, data={"cluster_cols": ["house", "village"]}),
     one(nested, data={"cluster_cols": "village"} | NAMED)),
    ("Every labeled row needs an id", with_column(np.where(ROW, ROW // 4, np.nan), data={"cluster_cols": "extra"}),
     with_column(ROW // 4, data={"cluster_cols": "extra"})),
    ("If they are one, code them alike", both(["7", *(f"{row:03}" for row in ROW // 4)], list(range(99)), data={"cluster_cols": "extra"}),
     both(ROW // 4, list(range(99)), data={"cluster_cols": "extra"})),
]
# fmt: on


@each_of(CASES)
def test_remedy(case):
    follow(*case)
