"""The examples run, and the README and the manual show what their code prints."""

import doctest
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import semidml

ROOT = Path(__file__).parents[1]
OUTPUTS = runpy.run_path(str(ROOT / "docs" / "outputs.py"))
SCRIPTS = sorted(ROOT.glob("examples/*.py"))
NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


@pytest.mark.slow
@pytest.mark.parametrize("page", OUTPUTS["PAGES"], ids=lambda page: page.name)
def test_the_shown_output_is_current(page):
    """If not, run `make outputs`. Numbers get some slack, since they move with the libraries' versions."""
    fresh, shown = OUTPUTS["refreshed"](page), page.read_text("utf-8")
    assert NUMBER.sub("#", fresh).split() == NUMBER.sub("#", shown).split()
    fresh, shown = ([float(each.replace(",", "")) for each in NUMBER.findall(text)] for text in (fresh, shown))
    assert fresh == pytest.approx(shown, rel=0.05, abs=0.02)


@pytest.mark.parametrize(
    "page",
    [*ROOT.glob("*.md"), *ROOT.glob("examples/*.md"), *ROOT.glob("plugins/*/*.md")],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_links_outside_the_site_exist(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def test_every_guide_has_a_script_and_every_script_is_listed():
    assert all(OUTPUTS["SCRIPT"].search(page.read_text("utf-8")) for page in ROOT.glob("docs/guides/*.md"))
    listed = re.findall(r"\]\((\w+\.py)\)", (ROOT / "examples" / "README.md").read_text("utf-8"))
    assert sorted(listed) == [script.name for script in SCRIPTS]


def test_a_page_must_show_every_cell_of_its_script():
    with pytest.raises(ValueError, match="has 2 cells, and its page 1 blocks"):
        OUTPUTS["with_cells"]("Script: `examples/more_rows.py`\n\n```python\n```\n")


def test_one_version_everywhere():
    files = [ROOT / "CITATION.cff", ROOT / "pyproject.toml", *ROOT.glob("plugins/*/pyproject.toml")]
    assert len({re.search(r"^version\W+([\d.]+)", each.read_text("utf-8"), re.MULTILINE)[1] for each in files}) == 1


def test_docstring_example():
    assert doctest.testmod(semidml.dml.irm) == (0, 5)


def test_quickstart_agrees_with_the_published_estimate(capsys):
    run_example("quickstart")
    line = re.search(r"is (\S+) \(95% confidence interval (\S+) to (\S+)\)", " ".join(capsys.readouterr().out.split()))
    assert list(map(float, line.groups())) == pytest.approx([3.5, 2.5, 4.5], abs=0.3)


@pytest.mark.slow
def test_the_headline_picture_is_drawn():
    run_example("against_aipw")
    assert Path("against_aipw.png").stat().st_size > 5000


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_a_script_runs_alone_and_gives_no_warning_of_ours(script):
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.strip() and not re.search("(SemiDML|Overlap|Bias|Plugin)Warning", done.stderr)
    assert script.stem != "parquet_on_dask" or "change the question" in done.stdout
