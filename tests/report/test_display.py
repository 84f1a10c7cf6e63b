"""What results say of themselves."""

import pickle
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from helpers import semi, study_and_census
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from sklearn.linear_model import LinearRegression, LogisticRegression

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, OverlapWarning, registry
from semidml.display.numbers import like
from semidml.report import plot_balance, plot_comparison, plot_effects, plot_overlap, plot_plan

STUDY, CENSUS = study_and_census()
ODD = r"<script>$\x$ & </td>"


def fitted(study=STUDY, census=CENSUS, **settings):
    return semi(DoubleMLSemiData(study, "y", "d", unlabeled=census), **settings).fit()


def words(thing):
    return " ".join(repr(thing).split())


def tags(html):
    found = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: found.append((tag, dict(attributes)))
    parser.feed(html)
    return found


def test_the_verdict_gives_the_gain_that_the_table_shows():
    model = fitted(STUDY.assign(y=STUDY["y"] + 2 * STUDY["d"] * STUDY["age"]), same_population=True)
    ours, alone = model.compare()["std err"].iloc[:2]
    percent, labels = re.match(r".*interval by (\d+)%, as much as ([\d,]+) more", words(model.compare())).groups()
    assert int(percent) == round(100 * (1 - ours / alone)) > 10
    assert float(labels.replace(",", "")) == pytest.approx(800 * (alone**2 / ours**2 - 1), rel=0.05)


def test_the_verdict_says_why_there_is_no_gain():
    flat = STUDY.assign(y=STUDY["y"] - STUDY["d"] * STUDY["age"])
    assert "did not narrow the confidence interval: the effect varies little" in words(fitted(flat).efficiency())
    shifted = fitted(census=CENSUS + 0.3)
    assert f"change the question: the estimate is {shifted.coef[0]:.3f} in" in words(shifted.compare())
    assert "no unlabeled rows" in words(fitted(census=None).compare())
    assert "play no part" in words(fitted(beta=1.0).compare())


def test_everything_prints_within_80_columns():
    model = fitted()
    low, high = model.confint().iloc[0]
    interval = f"{like(low, model.se[0])} +(to )?{like(high, model.se[0])}"
    for thing in (model, model.compare(), model.efficiency(), model.plan(), model.diagnostics(), model._dml_data):
        assert max(map(len, repr(thing).splitlines())) <= 80 and "object at" not in repr(thing)
    assert re.search(interval, words(model)) and re.search(f"semi-supervised .*{interval}", str(model.compare()))
    assert "not fitted" in repr(semi(model._dml_data))


def test_a_comparison_is_still_a_plain_frame_to_work_with():
    table = fitted().compare()
    assert type(table.iloc[:2]) is pd.DataFrame and type(table.round(2)) is pd.DataFrame
    assert repr(pickle.loads(pickle.dumps(table))) == repr(table)
    assert "population" in table


@given(st.floats(-1e9, 1e9), st.floats(1e-9, 1e9))
def test_rounding_loses_under_a_tenth_of_the_error(value, error):
    assert abs(float(like(value, error).replace(",", "")) - value) <= 0.051 * error + 1e-15 * abs(value)


@pytest.mark.parametrize("several_arms", [False, True])
def test_the_users_text_stays_text_and_the_page_stands_alone(tmp_path, several_arms):
    names = {"y": f"y{ODD}", "d": f"d{ODD}", "age": f"age{ODD}"}
    study = STUDY.assign(d=STUDY["d"].map({0: "none", 1: ODD}), y=STUDY["y"] + 9).rename(columns=names)
    census = CENSUS.assign(score=CENSUS["score"].where(CENSUS["score"] < 1, CENSUS["score"] + 4)).rename(columns=names)
    data = DoubleMLSemiData(study, names["y"], names["d"], unlabeled=census, treated=None if several_arms else ODD)
    model = DoubleMLSemiAPOS(data, LinearRegression(), LogisticRegression(), beta=0.0) if several_arms else semi(data)
    with pytest.warns(OverlapWarning) as caught:
        model.fit()

    def groups(rows):
        return (rows[names["age"]] > 0).map({True: ODD, False: "young"})

    figures = pyplot.get_fignums()
    page = model.report(tmp_path / "report.html", by=groups, population=ODD, unit=ODD).read_text("utf-8")
    assert pyplot.get_fignums() == figures
    shown = [data, model, model.compare(), model.effects(), model.diagnostics(), model.plan(), model.efficiency()]
    shown += [model.describe(), model.effects(by=groups), model.tipping_point()]
    for html in [page, *(each._repr_html_() for each in shown)]:
        assert "script" not in dict(tags(html)) and html.count("<td") == html.count("</td>")
    sources = [attributes.get("src", attributes.get("href")) for _, attributes in tags(page)]
    assert [source[:15] for source in sources if source] == ["data:image/png;"] * 4  # groups, shifts, balance, overlap
    assert "&lt;script&gt;" in page and str(caught[0].message)[:15] in page
    with pytest.raises(ValueError, match="a folder that exists"):
        model.report(tmp_path / "no" / "report.html")


def test_plots_take_the_model_and_explain_themselves():
    model = fitted(STUDY.assign(y=STUDY["y"] + 9))

    def key(ax):
        return " | ".join(text.get_text() for text in ax.get_legend().get_texts())

    assert "no effect" in key(plot_comparison(model)) and "Effect on y" in plot_comparison(model).get_xlabel()
    assert "the unlabeled rows' population" in key(plot_overlap(model)[0])
    assert "after weighting" in key(plot_balance(model))
    assert plot_effects(model)[0].get_title("left") == "Mean of y"
    (now,) = (line for line in plot_plan(model).lines if line.get_label() == "the present study")
    np.testing.assert_allclose(now.get_xydata()[0], [1600, np.ptp(model.confint().to_numpy())])
    pyplot.close("all")


def test_a_column_of_0_and_1_is_two_groups():
    old = [frame.assign(old=1 * (frame["age"] > 0)) for frame in (STUDY, CENSUS)]
    model = fitted(*old)
    column = model._dml_data.data[["old"]]
    both = model.gate(pd.DataFrame({"Group_0": column["old"] == 0, "Group_1": column["old"] == 1})).summary
    for groups in (column, "old"):
        pd.testing.assert_frame_equal(model.gate(groups).summary, both)
    np.testing.assert_allclose(model.gate(lambda rows: rows["age"] > 0).summary, both)


def test_a_name_from_a_missing_package_names_it(monkeypatch):
    entries = registry._registry().entries
    ours = {key: plugin for key, (plugin, _) in entries.items() if plugin.startswith("semidml-")}
    assert ours.items() <= registry._PACKAGES.items() and ours
    monkeypatch.delitem(entries, ("riesz", "kmm"))
    with pytest.raises(ValueError, match=r"pip install \./plugins/semidml-ratios"):
        fitted(riesz="kmm")
