"""A CSV file gives the answer of the same rows in memory, however it was saved, or says why not."""

import unicodedata

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, semi

from semidml import DoubleMLSemiData


def people(n, seed):
    rng = np.random.default_rng(seed)
    columns = {"income": rng.lognormal(0, 0.4, n), "owner": rng.random(n) < 0.4, "children": rng.poisson(1, n)}
    return pd.DataFrame(columns | {"town": rng.choice(["Zürich", "NA", 'a "b", c\nd'], n)})


STUDY = people(300, 0).assign(d=np.arange(300) % 2)
STUDY["y"] = STUDY["d"] * (STUDY["income"] + (STUDY["town"] == "NA") + STUDY["owner"]) + np.sin(np.arange(300))
CENSUS = people(500, 1)


def fit(unlabeled):
    return semi(DoubleMLSemiData(STUDY, "y", "d", unlabeled=unlabeled), ml_m=0.5, n_folds=2).fit()


@pytest.mark.parametrize(
    ("name", "title", "options"),
    [
        ("census.csv", "", {}),
        ("census.csv.gz", "", {}),
        ("census.tsv", "", {"sep": "\t", "encoding": "utf-16"}),
        ("census.CSV", "", {"sep": ";", "decimal": ",", "encoding": "utf-8-sig", "lineterminator": "\r\n"}),
        ("census.csv", "", {"decimal": ",", "quoting": 1}),
        ("census.txt", "Census of 2020, all towns\n\n", {"sep": "|"}),
    ],
)
def test_forms(tmp_path, name, title, options):
    path = tmp_path / name
    CENSUS.to_csv(path, **options)
    path.write_bytes(title.encode() + path.read_bytes())
    assert_same(fit(path), fit(CENSUS))


def test_blank_lines_and_decomposed_accents(tmp_path):
    text = unicodedata.normalize("NFD", CENSUS.to_csv(index=False))
    (tmp_path / "census.csv").write_text(f"{text}  \n,,,\n", "utf-8")
    assert_same(fit(tmp_path), fit(CENSUS))


def test_a_folder_with_keys(tmp_path):
    for owner, part in CENSUS.groupby("owner"):
        (tmp_path / f"owner={owner}").mkdir()
        part.drop(columns="owner").to_csv(tmp_path / f"owner={owner}" / "part.csv", index=False)
    assert_same(fit(tmp_path), fit(CENSUS.sort_values("owner", kind="stable")))


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (CENSUS, {"encoding": "cp1252"}, "is not in UTF-8"),
        (CENSUS.assign(income="1,250"), {}, "decimals or for thousands"),
        (CENSUS.assign(children="2 or 3"), {}, r"'children' holds \['2 or 3'\]"),
        (CENSUS.assign(children="1.250"), {"sep": ";", "decimal": ","}, r"'children' holds \['1.250'\]"),
        (CENSUS.drop(columns="town"), {}, r"lacks the columns \['town'\]"),
        (CENSUS[:0], {}, "holds no rows"),
    ],
)
def test_doubt_is_named(tmp_path, frame, options, message):
    frame.to_csv(tmp_path / "census.csv", **options)
    with pytest.raises(ValueError, match=message):
        fit(tmp_path / "census.csv")


def test_indicators_that_cannot_fit_are_refused_by_name():
    n = 60_000
    frame = pd.DataFrame({"y": np.arange(n) % 7, "d": np.arange(n) % 2})
    frame["postcode"] = pd.Categorical([f"p{number}" for number in np.arange(n) // 3])
    with pytest.raises(ValueError, match="'postcode' has 20,000 levels"):
        semi(DoubleMLSemiData(frame, "y", "d")).fit()
