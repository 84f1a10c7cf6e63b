import os
import subprocess
import sys
import textwrap

import numpy as np
import pytest
from helpers import semi
from sklearn.base import BaseEstimator

import semidml
from semidml.datasets import make_two_sample
from semidml.scores import Score, Tilt
from semidml.testing import check_refiner, check_riesz_learner, check_score

DATA = make_two_sample(200, 300, random_state=0).data


class Constant(BaseEstimator):
    def fit(self, X, source, target):
        self.level_ = target.sum() / source.sum()
        return self

    def predict(self, X):
        return np.full(len(X), self.level_)


class NotANumber(Constant):
    def predict(self, X):
        return np.full(len(X), np.nan)


class Column(Constant):
    def predict(self, X):
        return np.ones((len(X), 1))


class Offer:
    def __init__(self, **learners):
        self.learners = learners

    @semidml.hookimpl
    def semidml_riesz_learners(self):
        return self.learners


def test_built_ins_come_through_the_hooks():
    table = semidml.list_plugins().query("plugin == 'semidml'").groupby("argument")["name"].agg(set)
    assert table["score"] == {"ATE", "ATTE", "ATT"} and table["refine"] == {"balance", "tmle", "iterative", "power"}
    assert table["riesz"] == {"auto", "ls", "kl", "kernel", "boost", "forest"}


def test_a_duplicate_name_names_both_plugins_and_registers_nothing():
    with pytest.raises(ValueError, match=r"'mine' offers riesz='kl', a duplicate .* 'semidml'"):
        semidml.register(Offer(kl=Constant, free=Constant), "mine")
    assert "mine" not in set(semidml.list_plugins()["plugin"])


def test_a_cell_can_run_again():
    semidml.register(Offer(old=Constant))
    with pytest.warns(semidml.PluginWarning, match="replaces it"):
        name = semidml.register(Offer(new=Constant))
    assert semidml.list_plugins().query("plugin == @name")["name"].tolist() == ["new"]
    semidml.unregister(name)


@pytest.mark.parametrize(("learner", "message"), [(NotANumber, "NaN"), (Column, r"shape \(\d+, 1\)")])
def test_bad_predictions_name_the_plugin(learner, message):
    semidml.register(Offer(bad=learner), "acme")
    try:
        with pytest.raises(ValueError, match=f"'bad' of plugin 'acme'.*{message}"):
            semi(DATA, riesz="bad").fit()
    finally:
        semidml.unregister("acme")


@pytest.mark.slow
def test_broken_installed_plugins_spare_the_others_and_a_script_learner_reaches_workers(tmp_path):
    info = tmp_path / "acme-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: acme\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[semidml]\nacme-broken = acme_broken\nacme-clash = acme_clash\n")
    (tmp_path / "acme_broken.py").write_text("import no_such_module\n")
    hook = "import semidml\n@semidml.hookimpl\ndef semidml_refiners():\n    return {'tmle': dict, 'fine': dict}\n"
    (tmp_path / "acme_clash.py").write_text(hook)
    script = """
        import sys, numpy as np, semidml
        from semidml.datasets import make_two_sample
        from sklearn.base import BaseEstimator
        from sklearn.linear_model import LinearRegression

        class Flat(BaseEstimator):
            def fit(self, X, source, target):
                self.level_ = target.sum() / source.sum()
                return self
            def predict(self, X):
                return np.full(len(X), self.level_)

        @semidml.hookimpl
        def semidml_riesz_learners():
            return {"flat": Flat}

        semidml.register(sys.modules[__name__])
        assert {"fine", "flat"} <= set(semidml.list_plugins()["name"])
        data = make_two_sample(200, 300, random_state=0).data
        model = semidml.DoubleMLSemiIRM(data, LinearRegression(), None, riesz="flat", refine="tmle", random_state=0)
        assert np.isclose(model.fit(n_jobs_cv=2).coef[0], model.fit().coef[0])
        assert "econml" not in sys.modules
    """
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    run = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(script)], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert "Plugin 'acme-broken' (acme_broken) failed to load: ModuleNotFoundError" in run.stderr
    assert "Plugin 'acme-clash' offers refine='tmle', a duplicate" in run.stderr


@pytest.mark.parametrize(("learner", "rule"), [(Constant, "beat constant"), (NotANumber, "finite"), (Column, "shape")])
def test_the_kit_catches_bad_learners(learner, rule):
    with pytest.raises(AssertionError, match=rule):
        check_riesz_learner(learner)


def test_the_kit_catches_a_step_that_looks_across_rows():
    class Centre(BaseEstimator):
        def fit(self, context):
            return self

        def transform(self, rows):
            return rows.replace(mu0=rows.mu0 - rows.mu0.mean())

    with pytest.raises(AssertionError, match="row by row"):
        check_refiner(Centre)


def test_the_kit_passes_our_scores_and_catches_a_wrong_slope():
    class Squared(Tilt):
        def weight(self, propensity):
            return propensity**2

        def slope(self, propensity):
            return propensity

    class Wrong(Score):
        design, tilt = "one-sample", Squared()

    check_score("ATE")
    check_score("ATT")
    with pytest.raises(AssertionError, match="orthogonal to propensity"):
        check_score(Wrong)
