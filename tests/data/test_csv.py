"""A CSV file gives the answer of the same rows in memory, however it was saved, or says why not."""

import gzip
import re
import unicodedata

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, semi, warnings_of
from hypothesis import given, settings
from hypothesis import strategies as st

from semidml import DoubleMLSemiData, SemiDMLWarning
from semidml.data import values
from semidml.data.scan import Scan


def people(n, seed):
    rng = np.random.default_rng(seed)
    columns = {"income": rng.lognormal(0, 0.4, n), "owner": rng.random(n) < 0.4, "children": rng.poisson(1, n)}
    return pd.DataFrame(columns | {"town": rng.choice(["Zürich", "NA", 'a "b", c\nd'], n)})


STUDY = people(300, 0).assign(d=np.arange(300) % 2)
STUDY["y"] = STUDY["d"] * (STUDY["income"] + (STUDY["town"] == "NA") + STUDY["owner"]) + np.sin(np.arange(300))
CENSUS = people(500, 1)


def fit(unlabeled, **options):
    return semi(DoubleMLSemiData(STUDY, "y", "d", unlabeled=unlabeled, **options), ml_m=0.5, n_folds=2).fit()


@pytest.mark.parametrize(
    ("name", "title", "options"),
    [
        ("census.csv", "", {}),
        ("census.csv.gz", "", {}),
        ("census.tsv", "", {"sep": "\t", "encoding": "utf-16"}),
        ("census.CSV", "", {"sep": ";", "decimal": ",", "encoding": "utf-8-sig", "lineterminator": "\r\n"}),
        ("census.csv", "", {"decimal": ",", "quoting": 1}),
        ("census.csv", "", {"encoding": "cp1252"}),
        ("census.csv", "", {"encoding": "mac_roman", "lineterminator": "\r", "quoting": 1}),
        ("census.txt", "", {"sep": " ", "index_label": False, "quoting": 2}),
        ("CENSUS.CSV.GZ", "", {}),
        ("census.csv.xz", "", {}),
        ("census.csv.zip", "", {}),
        ("census.txt", "Census of 2020, all towns\n\n", {"sep": "|"}),
    ],
)
def test_forms(tmp_path, name, title, options):
    path = tmp_path / name
    CENSUS.to_csv(path, **options)
    path.write_bytes(title.encode() + path.read_bytes())
    assert_same(fit(path, encoding=options.get("encoding", "utf-8")), fit(CENSUS))


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-16-le", "utf-32"])
def test_an_encoding_is_never_guessed(tmp_path, encoding):
    CENSUS.to_csv(tmp_path / "census.csv", encoding=encoding)
    with pytest.raises(ValueError, match=r"census\.csv is not utf-8 text.*encoding="):
        fit(tmp_path / "census.csv")


@pytest.mark.parametrize("last_line", ["1,True,1,NA,caf\u00e9", "Source: caf\u00e9"])
def test_one_byte_at_the_end_that_does_not_decode(tmp_path, last_line):
    with pytest.raises(ValueError, match=r"census\.csv is not utf-8 text.*encoding="):
        fit(saved(tmp_path, f"{TEXT}{BODY * 600}{last_line}\n".encode("cp1252")))


def test_blank_lines_and_decomposed_accents(tmp_path):
    text = unicodedata.normalize("NFD", CENSUS.to_csv(index=False))
    (tmp_path / "census.csv").write_text(f"{text}  \n,,,\n", "utf-8")
    with pytest.warns(SemiDMLWarning, match="1 rows in which every cell is empty"):
        assert_same(fit(tmp_path), fit(CENSUS))


def test_a_folder_with_keys(tmp_path):
    for owner, part in CENSUS.groupby("owner"):
        (tmp_path / f"owner={owner}").mkdir()
        part.drop(columns="owner").to_csv(tmp_path / f"owner={owner}" / "part.csv", index=False)
    assert_same(fit(tmp_path), fit(CENSUS.sort_values("owner", kind="stable")))


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (CENSUS.assign(income="1,250", children=1.5), {}, "decimals or for thousands"),
        (CENSUS.assign(children="2 or 3"), {}, r"'children' should hold numbers.*\['2 or 3'\]"),
        (CENSUS.assign(children="1.250"), {"sep": ";", "decimal": ","}, "'children' has '1.250', whose mark"),
        (CENSUS.drop(columns="town"), {}, r"lacks the columns \['town'\]"),
        (CENSUS[:0], {}, "holds no rows"),
    ],
)
def test_doubt_is_named(tmp_path, frame, options, message):
    frame.to_csv(tmp_path / "census.csv", **options)
    with pytest.raises(ValueError, match=message):
        fit(tmp_path / "census.csv")


def read(unlabeled, study=STUDY, **options):
    """Return the encoded rows."""
    return Scan.of(DoubleMLSemiData(study, "y", "d", unlabeled=unlabeled, **options).table, 0).sample.covariates.matrix


def saved(folder, content, name="census.csv"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


TEXT = CENSUS.assign(town="NA", note="ok").to_csv(index=False)
HEADER, BODY = TEXT.split("\n", 1)
SUMS, MEANS = (f"{how(CENSUS['income']):.2f},,{how(CENSUS['children']):.3g}" for how in (np.sum, np.mean))
PLAIN = read(CENSUS.assign(town="NA"))


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        (TEXT + "Total,,400,,\n", "1 rows of totals"),
        (TEXT + f"{CENSUS['income'].sum():.2f},,{CENSUS['children'].sum()},,\n", "1 rows of totals"),
        (
            f"{TEXT}Total,,400,,\nMean,,{CENSUS['children'].mean()},,\n,,,,\nSource: a census,,,,\n",
            "Total.*Mean.*Source",
        ),
        (f"{TEXT}{SUMS},Gesamt,\n{MEANS},Mittelwert,\n", "Gesamt.*Mittelwert"),
        (f"{TEXT}{CENSUS['income'].sum() * 900},,,Insgesamt (gewichtet),\n", "1 rows of totals"),
        (f"{TEXT}{SUMS},,合計\n", "1 rows of totals"),
        (f"{TEXT},,,,Quelle: ein Zensus\n", "Quelle"),
        (f"{HEADER}\n{SUMS},Schweiz,\n{BODY}", "1 rows of totals"),
        (TEXT.replace("\n", "\n90.5,,80,NA,Subtotal\n", 4).replace("90.5,,80,NA,Subtotal\n", "", 1), "Subtotal"),
        (TEXT.replace("\n", "\n90.5,,80,NA Total,\n", 4).replace("90.5,,80,NA Total,\n", "", 1), "3 rows of totals"),
        (f"{TEXT}{MEANS},Mittelwert,\n0.44,,1.02,Streuung,\n", "Mittelwert.*Streuung"),
        (f"{TEXT}1.0,,1,Median,\n500,,500,N,\n", "2 rows of totals"),
        (f"{HEADER}\n{MEANS},Total,\n{BODY}", "1 rows of totals"),
        (f"{TEXT},,,Gesamt,\n", "Gesamt"),
        (f"{TEXT}500,,,Anzahl,\n", "Anzahl"),
        (TEXT + "500 rows selected.\n", "1 lines with no separator"),
        (f"Extract of income owner children town\nVariables:,income,owner,children,town\n{TEXT}", None),
        (f"{HEADER},\n{BODY}", None),
        (f"{HEADER}\nEUR,,count,,\n{BODY}", "units, such as .*EUR"),
        (f"{HEADER}\n,,,,\n{BODY}", "1 rows in which every cell is empty"),
        (f"```\n{TEXT}```\nSource: a census\n", "2 lines with no separator"),
        (TEXT + ",,,,\n , , , , \n", None),
        (f"{HEADER}\n" + BODY.replace("\n", ",\n"), None),
        (f'"A title, with a stray quote\n\n{HEADER.upper().replace(",", " ,")}\n{BODY}', None),
    ],
    ids=lambda value: str(value)[-25:],
)
def test_what_is_no_person_is_left_out_and_announced(tmp_path, text, notice):
    texts = warnings_of(lambda: np.testing.assert_array_equal(read(saved(tmp_path, text)), PLAIN))
    assert [bool(re.search(notice, each)) for each in texts] == [True] * bool(notice)


@pytest.mark.parametrize(
    "last",
    [
        "1.1,True,1,Bern,ok",
        "1.1,True,1,NA,Total",
        "9.5,True,1,,ok",
        "1.06,True,1,Bern,ok",
        "9999,True,1,Bern,ok",
        "1.1,True,1,,total",
        "9.5,True,1,NA,Total",
    ],
)
def test_an_unusual_person_in_the_last_row_stays(tmp_path, last):
    assert len(read(saved(tmp_path, f"{TEXT}{last}\n"))) == 501


def test_a_total_of_columns_that_are_not_read_is_no_person(tmp_path):
    text = CENSUS.assign(town="NA").to_csv(index=False) + f"{SUMS},Insgesamt\n"
    with pytest.warns(SemiDMLWarning, match="Insgesamt"):
        assert len(read(saved(tmp_path, text), x_cols=["town"])) == 500


def test_people_with_a_new_level_that_says_total_stay(tmp_path):
    census = CENSUS.assign(town=np.where(CENSUS.index % 9 == 4, "total hip replacement", "NA"))
    assert len(read(saved(tmp_path, census.to_csv(index=False)))) == 500


def test_a_row_with_the_sum_of_the_weights_is_no_person(tmp_path):
    text = CENSUS.assign(town="NA", weight=2.0).to_csv(index=False) + f"{MEANS},,1000\n"
    with pytest.warns(SemiDMLWarning, match="1 rows of totals"):
        np.testing.assert_array_equal(read(saved(tmp_path, text), unlabeled_weights="weight"), PLAIN)


@pytest.mark.parametrize("columns", [["income"], ["income", "children"]])
def test_people_with_every_covariate_missing_stay(tmp_path, columns):
    study, census = (frame[columns].mask(frame["owner"], axis=0) for frame in (STUDY, CENSUS))
    study = study.assign(y=STUDY["y"], d=STUDY["d"])
    for rows in (census, census.sort_values("income")):
        np.testing.assert_array_equal(read(saved(tmp_path, rows.to_csv(index=False)), study), rows)


def test_an_address_on_two_lines_is_no_open_quote(tmp_path):
    census = CENSUS.assign(town="NA").set_axis(["Flat 2, 12 High St, Camden, London, NW1\nUK"] * 500)
    np.testing.assert_array_equal(read(saved(tmp_path, census.to_csv())), PLAIN)


@pytest.mark.parametrize(
    "text",
    [TEXT + BODY.replace(",", ";"), f'{TEXT}"{BODY.splitlines()[0]}"\n', TEXT.replace(",note", "", 1), TEXT + "1.5"],
    ids=["another separator", "a row in quotes", "a name too few", "cut off"],
)
def test_rows_of_another_shape_are_refused(tmp_path, text):
    with pytest.raises(ValueError, match="cells in place of"):
        read(saved(tmp_path, text))


def test_nothing_rests_on_the_start_of_the_file(tmp_path):
    census = pd.concat([CENSUS] * 40, ignore_index=True).assign(town="NA", note="x" * 500)
    census["income"] = np.where(census.index < 19_000, 2, 2.125)
    census.loc[19_990:, ["income", "town"]] = 2.5, "Zürich"
    text = census.to_csv(sep=";", decimal=",", float_format="%g").encode("cp1252")
    np.testing.assert_array_equal(read(saved(tmp_path, text), encoding="cp1252"), read(census))


@pytest.mark.parametrize(("size", "expected"), [(1000, 1250), (1, 1.25)])
def test_the_labeled_rows_tell_decimals_from_thousands(tmp_path, size, expected):
    path = saved(tmp_path, CENSUS.assign(income="1.250").to_csv(sep="\t"))
    assert (read(path, STUDY.assign(income=size * STUDY["income"]))[:, 0] == expected).all()


def test_unquoted_decimal_commas_do_not_pass_for_row_names(tmp_path):
    with pytest.raises(ValueError, match="6 cells in place of 5"):
        read(saved(tmp_path, TEXT.replace(".", ",")))


def test_a_damaged_file_is_named(tmp_path):
    with pytest.raises(ValueError, match=r"census\.csv\.gz"):
        read(saved(tmp_path, gzip.compress(TEXT.encode())[:900], "census.csv.gz"))


DATES = list(pd.to_datetime(["2020-01-15", "2020-02-03"]))


@pytest.mark.parametrize("as_file", [True, False])
@pytest.mark.parametrize(
    ("values", "texts"),
    [
        ([1234.5, -20.0], ["$1,234.50", "(20)"]),
        ([1234.5, -20.0], ["1.234,5 €", "20-"]),
        ([1234567.0, -0.5], ["12,34,567", "\u22120.5"]),
        ([1234.5, np.nan], ["1\u00a0234,5", ".a"]),
        ([6086.0, 20.0], ["$6,086", "$20"]),
        ([2.0, np.nan], ["\uff12", "#NULL!"]),
        ([True, False], ["t", "f"]),
        ([1, 0], ["Yes", "no"]),
        (["North", "North "], ["North", "North "]),
        (["North", "East side"], [" NORTH", "east  side."]),
        (["north", None], ["north", "\\N"]),
        (pd.Categorical(["01", "02"]), ["1", "2.0"]),
        (pd.Categorical([0.5, 1.5]), ["0,5", "1,50"]),
        (pd.Categorical(np.float32([0.1, 0.7])), ["0.1", "0.7"]),
        (pd.Categorical(DATES), ["15/01/2020", "2/3/2020"]),
        (["2020-01-15", "2020-02-03"], ["43845", "3 Feb 2020"]),
    ],
    ids=str,
)
def test_a_cell_means_the_same_in_a_file_and_in_a_frame(tmp_path, values, texts, as_file):
    study = STUDY[["y", "d", "income"]].assign(x=pd.Series(values).take(np.arange(300) // 2 % 2).array)
    census = pd.DataFrame({"income": [1.0, 2.0], "x": texts})
    given = saved(tmp_path, census.to_csv(index=False)) if as_file else census
    np.testing.assert_array_equal(read(given, study), read(census.assign(x=values), study))


@pytest.mark.parametrize(
    "text", ["12%", "-", "1,23,4", "1.2.3", "<5", "1e", "--1", "F", "3 4", "70-", "(45)", "45¹", "N", "¥9"]
)
def test_a_doubtful_cell_is_no_number(text):
    with pytest.raises(ValueError, match="should hold numbers"):
        values.numbers([text, "$7"], ".", "Column")


finite = st.floats(-1e9, 1e9, allow_subnormal=False)
words = st.text(" ,;|\t\"'\nabé日", min_size=1, max_size=8).filter(lambda text: re.search(r"\w", text))


@settings(max_examples=200)
@given(finite, st.sampled_from([".,", ",.", ", ", ".'"]), st.sampled_from(["{}", "€ {}", " {} "]), st.integers(0, 6))
def test_any_formatted_number_is_read_back(value, marks, frame, digits):
    text = f"{value:,.{digits}f}"
    written = frame.format(text.translate(str.maketrans(".,", marks)))
    assert values.number(written, marks[0]) == float(text.replace(",", ""))


@pytest.mark.slow
@settings(max_examples=100)
@given(
    st.lists(words, min_size=2, max_size=4, unique=True),
    st.lists(
        st.tuples(st.none() | finite, st.integers(0, 3), st.text(',;"x \u00e9', max_size=6)), min_size=1, max_size=9
    ),
    st.permutations(["size", "kind", "note", "count"]),
    st.sampled_from([",.", ";,", "\t.", "\t,", "|.", ",,"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    st.fixed_dictionaries(
        {
            "quoting": st.sampled_from([0, 1, 2]),
            "lineterminator": st.sampled_from(["\n", "\r\n"]),
            "na_rep": st.sampled_from(["", "NA", ".", "\\N"]),
            "index": st.booleans(),
        }
    ),
)
def test_round_trip(tmp_path_factory, levels, rows, order, marks, encoding, options):
    study = STUDY[["y", "d"]].assign(size=STUDY["income"], kind=np.resize(levels, 300), count=STUDY["children"])
    census = pd.DataFrame(rows, columns=["size", "count", "note"]).astype({"size": float})
    census = census.assign(kind=np.resize(levels, len(rows)))[order]
    census.loc[len(census)] = {"size": 0.5, "count": 1, "kind": levels[0], "note": ""}  # which shows the decimal mark
    options |= {"quoting": 1} if options["quoting"] == 2 and marks == ",," else {}
    path = tmp_path_factory.getbasetemp() / "round-trip.csv"
    census.to_csv(path, sep=marks[0], decimal=marks[1], encoding=encoding, **options)
    np.testing.assert_array_equal(read(path, study, encoding=encoding), read(census, study))


@pytest.mark.slow
@settings(max_examples=200)
@given(
    st.permutations([*CENSUS, "note"]),
    st.sampled_from([0, 1]),
    st.lists(st.floats(0, 1), min_size=1, max_size=2),
    st.data(),
)
def test_stray_quotes_never_lose_a_row_in_silence(tmp_path_factory, order, quoting, places, data):
    census = CENSUS[:8].assign(town="Zürich", note=["ok", "see, file", "", "5 in"] * 2)[order]
    header, body = census.to_csv(index=False, quoting=quoting).split("\n", 1)
    for place in places:
        edges = [found.end() for found in re.finditer('^|[,\n"]|(?=[,\n"])', body)]
        at = edges[int(place * (len(edges) - 1))]
        body = body[:at] + data.draw(st.sampled_from(['"' + body[at:], body[at:].replace('"', "", 1)]))
    found = []
    try:
        said = warnings_of(lambda: found.append(read(saved(tmp_path_factory.getbasetemp(), f"{header}\n{body}"))))
    except ValueError as error:
        assert re.search("quote|should hold numbers", str(error))
    else:
        assert said or len(found[0]) == 8


def test_indicators_that_cannot_fit_are_refused_by_name():
    n = 60_000
    frame = pd.DataFrame({"y": np.arange(n) % 7, "d": np.arange(n) % 2})
    frame["postcode"] = pd.Categorical([f"p{number}" for number in np.arange(n) // 3])
    with pytest.raises(ValueError, match="'postcode' has 20,000 levels"):
        semi(DoubleMLSemiData(frame, "y", "d")).fit()
