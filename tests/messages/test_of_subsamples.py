"""The remedies of the messages about subsamples."""

import numpy as np
from helpers import external
from remedies import DEFAULT, each_of, file, follow, job
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from subsampling import X, cohort, hidden

from semidml import Known

ROWS = cohort(1500)
SAMPLED = hidden(ROWS, "u", 0.4)
CENSUS = cohort(500, seed=1)[X]


def study(rows=SAMPLED, unlabeled=None, named="u", data=None, **options):
    data = {"x_cols": X, "subsample_cols": named} | (data or {})
    return job(rows, unlabeled, data=data, **{"truth": 1, "ml_s": DEFAULT} | options)


def after(then):
    return study(then=then)


def only(name, rows):
    return ROWS.assign(**{name: ROWS[name].where(rows)})


good = study()
is_case = ROWS["y"] > 1
events = ROWS.assign(y=1.0 * is_case)
one_site = SAMPLED.assign(site=np.where(ROWS.index % 2, "north", "south"), u=SAMPLED["u"].where(ROWS.index % 2 == 0))
sites = {"x_cols": [*X, "site"]}
on_outcome = hidden(ROWS, "u", np.where(is_case, 0.7, 0.3))
lost = SAMPLED.assign(y=SAMPLED["y"].where(ROWS.index % 5 > 0))
coded = hidden(ROWS, "d", 0.4)
DEFAULTS = {"ml_g": "auto", "ml_m": "auto"}
of_code = {"proxy_cols": "code"}
search = GridSearchCV(LogisticRegression(), {"C": [1, 10]}, cv=2)

CASES = [
    ("A missing outcome needs no naming", study(named=["u", "y"]), good),
    ("Add a covariate to x_cols too", study(data={"x_cols": ["x"]}), good),
    ("or [] for no columns", study(named=None), study(ROWS, named=[]), study(ROWS, named="auto")),
    ("To adjust for one that they lack", study(ROWS, CENSUS[["x"]], "auto"), study(ROWS, CENSUS[["x"]])),
    ("Name it in subsample_cols, or leave it out", study(ROWS, CENSUS.assign(u=np.nan), "auto"), study(ROWS, CENSUS.assign(u=np.nan))),
    ("a subsample, name them in subsample_cols", study(named=[]), good),
    ("subsample_cols needs every row in memory", study(unlabeled=file(CENSUS.to_csv(index=False))), study(unlabeled=CENSUS)),
    ("Record them all on some rows", study(SAMPLED.assign(x=ROWS["x"].where(SAMPLED["u"].isna())), named=X),
     study(SAMPLED.assign(x=ROWS["x"].where(ROWS["draw"] > 0.15)), named=X)),
    ("Record them in every arm", study(only("u", ROWS["d"] == 1)), study(only("u", (ROWS["d"] == 1) | (ROWS["draw"] < 0.4)))),
    ("Record those columns on a random part", study(events.assign(u=ROWS["u"].where(is_case))),
     study(events.assign(u=ROWS["u"].where(is_case | (ROWS["draw"] < 0.4))), truth=None)),
    ("Record those columns on some of these rows", study(one_site, data=sites), study(one_site.assign(u=SAMPLED["u"]), data=sites),
     study(one_site[one_site["site"] == "south"])),
    ("Blank those values", study(ROWS, CENSUS.assign(u=CENSUS["u"].where(CENSUS.index < 5))), study(ROWS, CENSUS.assign(u=np.nan))),
    ("Give each row's probability of being in that subsample", study(ml_s=1.0), study(ml_s=0.4)),
    ("Check it, or leave it to be learned", study(ml_s=0.25), study(ml_s=0.4), good),
    ("differ in {} more than it allows", study(on_outcome, ml_s=on_outcome["u"].notna().mean()), study(on_outcome, ml_s=Known("p"))),
    ("or name those columns there", study(ml_s={"x": 0.4}), study(ml_s={"u": 0.4}), study(ml_s=0.4)),
    ("are recorded on the same rows. Give one of them", study(hidden(ROWS, X, 0.4), named=X, ml_s={"u": 0.4, "x": 0.4}),
     study(hidden(ROWS, X, 0.4), named=X, ml_s={"u": 0.4})),
    ("Name the covariate that they predict", study(named="auto", data={"proxy_cols": "report"}, ml_g="auto", ml_m=Known("e")),
     study(data={"proxy_cols": "report"}, ml_m=Known("e"))),
    ("its probabilities are valid for any later fit", study(lost, then=lambda model: model.choose_labels(5, among="lost")),
     study(lost, named=[], then=lambda model: model.choose_labels(5, among="lost"), truth=None, **DEFAULTS)),
    ("If the values acted on everyone and", study(on_outcome, named="auto", truth=None, **DEFAULTS),
     study(on_outcome), study(on_outcome, named=[], truth=None, **DEFAULTS)),
    ("If not, leave their proxies out", study(coded, named=[], data=of_code), study(coded, named="d", data=of_code),
     study(coded.assign(code=coded["code"].where(coded["d"].notna())), named=[], data=of_code)),
    ("Validate more rows", study(hidden(ROWS.assign(code=ROWS["d"]), "d", 0.04), named="d", data=of_code, truth=None),
     study(hidden(ROWS.assign(code=ROWS["d"]), "d", 0.5), named="d", data=of_code)),
    ("Pass learners, which may be pretrained", study(fit={"external_predictions": external(ml_m=ROWS["e"])}), good),
    ("Pass learners, which may be pretrained", study(ROWS, CENSUS[["x"]], fit={"external_predictions": external(ml_m=np.full(2000, 0.5))}),
     study(ROWS, CENSUS[["x"]])),
    ("cannot be held fixed", study(finite_population=True), good),
    ("Pass it inside a GridSearchCV", study(ml_s=LogisticRegression(), then=lambda model: model.tune({"ml_g": {}, "ml_m": {}, "ml_s": {"C": [1]}})),
     study(ml_s=search)),
    ("keeps the present rows, so it does not go with", after(lambda model: model.plan(900, validated=900)), after(lambda model: model.plan(validated=900))),
    ("Give m, l or outcomes", study(ROWS, then=lambda model: model.plan(validated=900)), study(ROWS, then=lambda model: model.plan(900))),
    ("Leave among out", study(ROWS, CENSUS, data={"design": "one-sample"}, then=lambda model: model.choose_labels(5, among="incomplete")),
     study(ROWS, CENSUS, data={"design": "one-sample"}, then=lambda model: model.choose_labels(5))),
]  # fmt: skip


@each_of(CASES)
def test_remedy(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow(*case)
