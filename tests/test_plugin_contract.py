"""What plugins are given is enough for our own, and the conformance kits try more than the plain design."""

import ast
import inspect

import numpy as np
import pytest
from helpers import codes, finds, semi
from sklearn.base import BaseEstimator

import semidml
from semidml.datasets import make_two_sample
from semidml.refine import balance, iterative, power, tmle
from semidml.report import Finding
from semidml.scores import OneSampleATE
from semidml.testing import check_diagnostic, check_refiner, check_score


@pytest.mark.parametrize("module", [balance, iterative, power, tmle], ids=lambda module: module.__name__)
def test_our_steps_read_nothing_private(module):
    attributes = [node for node in ast.walk(ast.parse(inspect.getsource(module))) if isinstance(node, ast.Attribute)]
    assert [ast.unparse(node) for node in attributes if node.attr[0] == "_" and ast.unparse(node.value) != "self"] == []


class Shift(BaseEstimator):
    """It reads y on all rows of an arm, and so fails once one is missing."""

    def fit(self, context):
        rows = context.rows
        self.by_ = [np.mean((rows.y - mu)[rows.d == arm]) for arm, mu in enumerate(rows.mu)]
        return self

    def transform(self, rows):
        return rows.replace(mu=[mu + by for mu, by in zip(rows.mu, self.by_, strict=True)])


class TwoArms(BaseEstimator):
    def fit(self, context):
        return self

    def transform(self, rows):
        return rows.replace(mu=[rows.mu0, rows.mu1])


class OnlyTwoArms(TwoArms):
    def fit(self, context):
        if len(context.rows.mu) != 2:
            raise NotImplementedError
        return self


class WithoutSurvey(TwoArms):
    def transform(self, rows):
        return rows.replace(a=np.divide(rows.a, rows.survey), mu=np.multiply(rows.mu, np.ptp(rows.survey) == 0))


@pytest.mark.parametrize(
    ("step", "case"), [(Shift, "drop-outs"), (TwoArms, "three arms"), (WithoutSurvey, "survey weights")]
)
def test_the_kit_for_steps_tries_each_design(step, case):
    with pytest.raises(AssertionError, match=f"{step.__name__} must .*with {case}"):
        check_refiner(step)


def test_a_step_may_say_that_a_design_is_not_for_it():
    assert check_refiner(OnlyTwoArms) is None


class AboveZero(OneSampleATE):
    def elements(self, rows):
        return tuple(part * (rows.frame["x1"].to_numpy() > 0) for part in super().elements(rows))


class ByHand(OneSampleATE):
    """The paper's score, which knows nothing of drop-outs or of survey weights."""

    def elements(self, rows):
        e = rows.propensity
        weight = rows.w * np.where(rows.d == 1, 1 / e, -1 / (1 - e))
        return rows.tau + weight * rows.residual, np.ones(len(rows))


class Unweighted(OneSampleATE):
    def elements(self, rows):
        return tuple(part / rows.survey for part in super().elements(rows))


def test_the_kit_for_scores_takes_one_that_reads_covariates_and_tries_each_design():
    check_score(AboveZero)
    with pytest.raises(AssertionError, match="with drop-outs"):
        check_score(ByHand)
    with pytest.raises(AssertionError, match="with survey weights"):
        check_score(Unweighted)


def heavy_weights(context, limit=30):
    share = context.rows.weight.max() / context.rows.weight.mean()
    if share > limit:
        yield Finding("heavy", "A row is heavy.", "Look at it.", abs(context.effect) / context.se, ("x1",))


def test_a_plugins_check_runs_on_every_fit_and_its_findings_join_ours():
    class Plugin:
        @semidml.hookimpl
        def semidml_checks(self):
            return {"heavy": lambda context: heavy_weights(context, limit=1)}

    model = semi(make_two_sample(200, 300, random_state=0).data)
    name = semidml.register(Plugin)
    try:
        assert ["check", "heavy", name] in semidml.list_plugins().to_numpy().tolist()
        with finds("heavy", columns=["x1"]):
            model.fit()
    finally:
        semidml.unregister(name)
    assert model.diagnostics().findings[-1].stake == pytest.approx(model.t_stat[0], rel=0.05)
    assert "A row is heavy. Look at it." in repr(model)
    assert "heavy" not in codes(model.fit().diagnostics().findings)


@pytest.mark.parametrize(
    ("check", "rule"),
    [
        (lambda context: ["text"], "in place of a semidml.report.Finding"),
        (lambda context: heavy_weights(context, 1), "no warning"),
    ],
)
def test_the_kit_for_checks(check, rule):
    with pytest.raises(AssertionError, match=rule):
        check_diagnostic(check)
