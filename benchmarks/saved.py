"""What the studies keep on disk, under a hash of the code that produced it.

A run's records depend on all of the source. A fold's fitted model depends only on its inputs and on the learners' code.
So a change to a score, a step or the interval reruns every draw, but takes its predictions from the saved models.
"""

import ast
import hashlib
import os
import pickle
import re
import sys
import zlib
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from unittest import mock

import cloudpickle
import joblib

import semidml
from semidml.crossfit import tasks
from semidml.findings import give, hold_warnings

HERE = Path(__file__).parent
FOLDER = Path(os.environ.get("SEMIDML_RUNS", HERE / ".runs"))
SOURCE = Path(semidml.__file__).parent
LEARNERS = ("learners", "toolkit", "riesz", "superlearners")
LIBRARIES = ("doubleml", "lightgbm", "numpy", "pandas", "scikit-learn", "scipy")


def _code_of(path):
    """Return a module without its comments, docstrings and layout, which change no result."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node) is not None:
            del node.body[0]
    return ast.dump(tree)


def _hash_of(paths):
    plugins = HERE.parent.glob("plugins/*/src/**/*.py")
    texts = [*sorted(map(_code_of, {*paths, *plugins})), *map(version, LIBRARIES)]
    return hashlib.sha256("".join(texts).encode()).hexdigest()[:12]


def study_hash():
    """Return the hash of the source, and of the modules of this folder that the running study has imported."""
    files = (getattr(module, "__file__", None) for module in list(sys.modules.values()))
    own = {Path(file).resolve() for file in files if isinstance(file, str) and file.endswith(".py")}
    return _hash_of([*SOURCE.rglob("*.py"), *(path for path in own if path.parent == HERE.resolve())])


@cache
def learners_hash():
    """Return the hash of the learners' modules, and of all that those import from the package."""
    found = set()
    waiting = [path for name in LEARNERS for path in (SOURCE / name).glob("*.py")]
    while waiting:
        if (path := waiting.pop()) not in found:
            found.add(path)
            for name in re.findall(r"from semidml\.([\w.]+) import", path.read_text(encoding="utf-8")):
                module = SOURCE.joinpath(*name.split("."))
                waiting.append(module / "__init__.py" if module.is_dir() else module.with_suffix(".py"))
    return _hash_of(found)


def _run_once(folder, to_fit, n_jobs):
    """Return the fitted models of some tasks, and repeat their warnings. Only the first call fits them."""
    path = folder / joblib.hash(to_fit)
    if not path.exists():
        with hold_warnings() as notices:
            models = tasks.run(to_fit, n_jobs)
        unfinished = path.with_suffix(f".{os.getpid()}")
        unfinished.write_bytes(zlib.compress(cloudpickle.dumps((models, notices)), 1))
        unfinished.replace(path)
    models, notices = pickle.loads(zlib.decompress(path.read_bytes()))
    give(notices)
    return models


def saved_models():
    """Return a context in which cross-fitting reads and writes the saved models."""
    folder = FOLDER / f"models-{learners_hash()}"
    folder.mkdir(parents=True, exist_ok=True)
    return mock.patch("semidml.crossfit.trainer.run", partial(_run_once, folder))
