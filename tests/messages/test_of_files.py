"""The remedies for files, folders and Dask."""

import io
import shutil
import zipfile
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from remedies import CENSUS, ROW, STUDY, each_of, file, follow, job

from semidml import DoubleMLSemiData
from semidml.data.scan import Scan

CSV = CENSUS.assign(note="ok").to_csv(index=False)
LATIN = CSV.replace("ok", "café").encode("cp1252")
PARQUET = CENSUS.to_parquet()
CLEAN = job(STUDY, file(CSV))
VILLAGES = STUDY.assign(village=ROW // 4, year=ROW % 25)
LISTED = CENSUS.assign(village=CENSUS.index // 5, year=CENSUS.index % 25)
ONE_WAY = {"cluster_cols": "village", "x_cols": list(CENSUS)}
TWO_WAY = ONE_WAY | {"cluster_cols": ["village", "year"]}
#: The labeled rows lie midway between the two readings of 1.250.
SIZED = STUDY.assign(size=40 + ROW % 5)
DOUBTFUL = CENSUS.round(0).assign(size=[f"1.{250 + row % 5}" for row in range(500)]).astype(dict.fromkeys(CENSUS, int))


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def folder(files):
    def write():
        shutil.rmtree("census", ignore_errors=True)
        Path("census").mkdir()
        for name, content in files.items():
            file(content, f"census/{name}")()
        return "census"

    return job(STUDY, write)


def summary(*names):
    """Return a _metadata file that lists copies of the census."""
    parts = [pq.read_metadata(io.BytesIO(PARQUET)) for _ in names]
    for part, name in zip(parts, names, strict=True):
        part.set_file_path(name)
    for part in parts[1:]:
        parts[0].append_row_groups(part)
    sink = pa.BufferOutputStream()
    parts[0].write_metadata_file(sink)
    return sink.getvalue().to_pybytes()


def archive(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as packed:
        for name, text in files.items():
            packed.writestr(name, text)
    return job(STUDY, file(content.getvalue(), "census.csv.zip"))


def rewritten(*, refit):
    def report(model):
        file(CSV + "0,0,0,ok\n")()
        (model.fit() if refit else model).compare()

    return job(STUDY, file(CSV), then=report)


def unsteady(change):
    calls = iter(range(1000))  # Dask pickles it, which Python 3.14 cannot do to itertools.count
    return dd.from_pandas(CENSUS, 1).map_partitions(lambda part: change(part, next(calls)), meta=CENSUS[:0])


def shuffled():
    return unsteady(lambda part, call: part.sample(frac=1, random_state=call))


def saved(frame):
    frame.to_parquet("saved")
    return "saved"


def read_size(**marks):
    path = file(DOUBTFUL.to_csv(sep=";", index=False))()
    given = dd.read_csv(path, sep=";", **marks) if marks else path
    sample = Scan.of(DoubleMLSemiData(SIZED, "y", "d", unlabeled=given).table, 0).sample
    assert sample.covariates.matrix[0, -1] == 1250


two_parts = {"a.parquet": PARQUET, "b.parquet": PARQUET}
long_quote = CENSUS.assign(note="x" * 40_000).to_csv(index=False).replace("xx", '"x', 1)

# fmt: off
CASES = [
    ("does not exist. Give a Parquet", job(STUDY, "census.csv"), CLEAN),
    ("holds no files", folder({}), folder({"a.csv": CSV})),
    ("holds no rows. Check the file", job(STUDY, file(CSV.splitlines()[0])), CLEAN),
    ("Rename it to include it", folder({"a.csv": CSV, "_b.csv": CSV}), folder({"a.csv": CSV, "b.csv": CSV})),
    ("Read it with its own library", folder({"a.parquet": PARQUET, "_delta_log/0.json": ""}), job(),
     folder({"a.parquet": PARQUET})),
    ("not a readable Parquet summary", folder(two_parts | {"_metadata": "?"}), folder(two_parts),
     folder(two_parts | {"_metadata": summary(*two_parts)})),
    ("Restore that file", folder({"a.parquet": PARQUET, "_metadata": summary(*two_parts)}),
     folder(two_parts | {"_metadata": summary(*two_parts)}), folder({"a.parquet": PARQUET})),
    ("Remove it to read them", folder(two_parts | {"_metadata": summary("a.parquet")}), folder(two_parts)),
    ("not a readable Parquet file", job(STUDY, file(CSV, "census.dat")), CLEAN),
    ("it has {}. Add them or remove it", folder({"a.parquet": PARQUET, "b.parquet": CENSUS[["age"]].to_parquet()}),
     folder(two_parts), folder({"a.parquet": PARQUET})),
    ("its header has {}. Add them", job(STUDY, file(CSV.replace("age", "years"))), CLEAN),
    ("Check that file's columns", folder({"a.csv": CSV, "b.csv": CENSUS.assign(age=np.nan).to_csv()}),
     folder({"a.csv": CSV, "b.csv": CENSUS.to_csv()})),
    ("Give one that exact name", job(STUDY, file(CSV.replace("age", "Age").replace("note", "AGE"))),
     job(STUDY, file(CSV.replace("note", "AGE")))),
    ("Unpack it", archive({"a.csv": CSV, "b.csv": CSV}), folder({"a.csv": CSV, "b.csv": CSV}), archive({"a.csv": CSV})),
    ("cells in place of", job(STUDY, file(CSV.replace("ok", "a, b", 1))), job(STUDY, file(CSV.replace("ok", '"a, b"', 1)))),
    ("Close it or remove it", job(STUDY, file(CSV.replace("ok", '"ok', 1))),
     job(STUDY, file(CSV.replace("ok", '"ok"', 1))), CLEAN),
    ("runs on for megabytes", job(STUDY, file(long_quote)), job(STUDY, file(long_quote.replace('"', "")))),
    ("Pass dask.dataframe.read_csv(path, decimal", read_size, lambda: read_size(decimal=",", thousands=".")),
    ("Delete them, or pass a DataFrame", job(STUDY, file(CSV + "Source: a census\n")), CLEAN),
    ("Call fit() again, which reads the files anew", rewritten(refit=False), rewritten(refit=True)),
    ("Give its encoding as encoding=", job(STUDY, file(LATIN)), job(STUDY, file(LATIN), data={"encoding": "cp1252"})),
    ("Unknown encoding", job(STUDY, file(LATIN), data={"encoding": "western"}), job(STUDY, file(LATIN), data={"encoding": "cp1252"})),
    ("is for CSV files, and unlabeled has none", job(data={"encoding": "cp1252"}), job()),
    ("or persist() it", job(STUDY, shuffled), job(STUDY, lambda: shuffled().persist()),
     job(STUDY, lambda: saved(shuffled()))),
    ("Keep the data fixed", job(STUDY, lambda: unsteady(lambda part, call: part[call:])),
     job(STUDY, lambda: unsteady(lambda part, call: part[call:]).persist())),
    ("Two cluster_cols need every row", job(VILLAGES, file(LISTED.to_csv()), data=TWO_WAY),
     job(VILLAGES, file(LISTED.to_csv()), data=ONE_WAY), job(VILLAGES, LISTED, data=TWO_WAY)),
    ("{} needs every row in memory, and", job(STUDY, file(CSV), then=lambda model: model.psi),
     job(STUDY, CENSUS.sample(300, random_state=0), then=lambda model: model.psi)),
    ("Framework arithmetic and concat", job(STUDY, file(CSV), then=lambda model: 2 * model.framework),
     job(then=lambda model: 2 * model.framework)),
]
# fmt: on


@each_of(CASES)
def test_remedy(case):
    follow(*case)
