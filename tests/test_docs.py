"""The examples, and the code in the README, the docs and the docstrings, all run."""

import doctest
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import semidml

ROOT = Path(__file__).parents[1]
CODE = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if CODE.search(page.read_text("utf-8"))]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.random.seed(0)


def run_example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs_without_a_warning(page, capsys):
    exec("\n".join(CODE.findall(page.read_text("utf-8"))), {"__name__": "page"})
    printed = capsys.readouterr().out
    assert printed and not re.search(r"^d +NaN", printed, re.MULTILINE)


def test_readme_links_exist():
    targets = re.findall(r"\]\((docs/[^)#]+)", (ROOT / "README.md").read_text("utf-8"))
    assert targets and all((ROOT / target).exists() for target in targets)


def test_docstring_example():
    assert doctest.testmod(semidml.dml.model) == (0, 5)


def test_quickstart_agrees_with_the_published_estimate(capsys):
    run_example("quickstart")
    estimate, _, low, high = map(float, re.search(r"^ATE +(.*)$", capsys.readouterr().out, re.MULTILINE)[1].split())
    assert (estimate, low, high) == pytest.approx((3.5, 2.5, 4.5), abs=0.3)


@pytest.mark.parametrize("name", ["against_aipw", "from_doubleml", "econml_workflow"])
def test_example_draws_its_picture(name):
    run_example(name)
    assert Path(f"{name}.png").stat().st_size > 5000


def test_custom_plugins_example():
    names = run_example("custom_plugins")
    semidml.unregister("MyPlugin")
    assert abs(names["model"].coef[0] - names["sim"].ate) < 3 * names["model"].se[0]


def test_nsw_example_catches_the_poor_overlap(capsys):
    run_example("nsw_to_cps")
    whole, narrowed = capsys.readouterr().out.split("Those who resemble")
    assert "beyond the support" in whole and "Warning" not in narrowed


def test_dask_example():
    subprocess.run([sys.executable, ROOT / "examples" / "parquet_on_dask.py"], check=True, capture_output=True)
    assert Path("parquet_on_dask.png").exists()
