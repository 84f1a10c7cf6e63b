"""What plugins are given is enough for our own, and the conformance kits try more than the plain design."""

import ast
import inspect

import numpy as np
import pytest
from helpers import codes, finds, semi
from sklearn.base import BaseEstimator

import semidml
from semidml.datasets import make_two_sample
from semidml.findings import give
from semidml.refine import balance, iterative, power, tmle
from semidml.report import Finding
from semidml.riesz import LinearRiesz
from semidml.scores import OneSampleATE
from semidml.testing import check_diagnostic, check_refiner, check_riesz_learner, check_score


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
        return rows.replace(a=np.divide(rows.a, rows.survey))


class MovesTheMiddleArm(TwoArms):
    def transform(self, rows):
        return rows.replace(y=rows.y + 5 * (rows.d == 1) * (len(rows.mu) > 2))


class NeverRuns(TwoArms):
    def fit(self, context):
        raise NotImplementedError


@pytest.mark.parametrize(
    ("step", "case"),
    [
        (Shift, "drop-outs"),
        (TwoArms, "three arms"),
        (WithoutSurvey, "survey weights"),
        (MovesTheMiddleArm, "three arms"),
        (NeverRuns, "at least one"),
    ],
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
        (lambda context: context.rows.mu1.fill(0), "read-only"),
        (lambda context: [Finding("odd", "Odd.", category="x")], "no subclass of Warning"),
    ],
)
def test_the_kit_for_checks(check, rule):
    with pytest.raises(AssertionError, match=rule):
        check_diagnostic(check)


def test_findings_of_two_kinds_are_two_warnings_however_alike_their_words():
    with pytest.warns(semidml.SemiDMLWarning) as caught:
        give([Finding(code, f"x{j} is odd.", stake=1) for j, code in enumerate("abb")])
    assert [warning.message.finding.code for warning in caught] == ["a", "b"]


@pytest.mark.parametrize(
    ("change", "kind"),
    [
        (lambda rows: {"y": rows.mu[5]}, IndexError),
        (lambda rows: {"mu": 0.0}, TypeError),
        (lambda rows: {"a0": 0 * rows.a0}, ValueError),
    ],
)
def test_a_step_that_fails_is_named(change, kind):
    class Broken(TwoArms):
        def transform(self, rows):
            return rows.replace(**change(rows))

    with pytest.raises(kind, match="Refinement step Broken"):
        semi(make_two_sample(200, 300, random_state=0).data, refine=Broken()).fit()


def test_the_kit_for_riesz_learners_gives_source_weights_to_target_rows():
    class Blind(LinearRiesz):
        def fit(self, X, source, target):
            return super().fit(X, np.where(target > 0, source > 0, source), target)

    with pytest.raises(AssertionError, match="rows that are target rows too"):
        check_riesz_learner(Blind())
