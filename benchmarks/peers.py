"""Other libraries' estimates, each as (estimate, standard error)."""

import doubleml as dml
import numpy as np


def doubleml_irm(frame, learners, score="ATE", cluster_cols=None):
    """AIPW on the labeled rows."""
    data = dml.DoubleMLData(frame.dropna(), "y", "d", cluster_cols=cluster_cols)
    model = dml.DoubleMLIRM(data, *learners, score=score).fit()
    return model.coef, model.se


def doubleml_ssm(frame, learners):
    """The sample selection model, on the rows whose treatment is seen."""
    seen = frame.dropna(subset="d")
    data = dml.DoubleMLSSMData(seen.assign(s=1 * seen["y"].notna()).fillna(0), "y", "d", s_col="s")
    model = dml.DoubleMLSSM(data, learners[0], learners[1], learners[1], score="missing-at-random").fit()
    return model.coef, model.se


def econml_dr(frame, target, learners, seed):
    """The mean of a linear DR learner's effects over the target's rows."""
    from econml.dr import LinearDRLearner

    labeled = frame.dropna()
    model = LinearDRLearner(model_regression=learners[0], model_propensity=learners[1], cv=5, random_state=seed)
    summary = model.fit(labeled["y"], labeled["d"], X=labeled[target.columns]).ate_inference(target.to_numpy())
    return summary.mean_point, summary.stderr_mean


def genriesz_ate(frame, seed):
    """Augmented Riesz weighting on the labeled rows, with the squared loss and quadratic features."""
    import genriesz

    labeled = frame.dropna()
    fit = genriesz.grr_ate(
        X=np.column_stack([labeled["d"], labeled.drop(columns=["y", "d"])]),
        Y=labeled["y"].to_numpy(),
        basis=genriesz.TreatmentInteractionBasis(base_basis=genriesz.PolynomialBasis(2)),
        generator=genriesz.SquaredGenerator(),
        estimators=("arw",),
        random_state=seed,
    )
    return fit.estimates["arw"].estimate, fit.estimates["arw"].se
