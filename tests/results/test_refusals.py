"""Questions that have no answer are refused, with the reason."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustmix
import robustmix.formula.api as rmf
from robustmix import ConvergenceWarning, datasets
from tests.samples import sample

DATA = sample().assign(id=lambda d: d.index % 30)
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}


def fit(formula="y ~ x | z", method="ml", **options):
    return rmf.zeroinfl(formula, DATA).fit(method, **options)


def line(formula="y ~ x", **options):
    return rmf.glm(formula, DATA, **options).fit()


def curve():
    return rmf.nls("y ~ a + b * x", DATA, {"a": 1, "b": 1}).fit()


def mixed(formula, **options):
    return rmf.mixed_zeroinfl(formula, DATA, groups="id").fit(**options)


def mixture():
    return rmf.mixture("y ~ 1", DATA, family="poisson")


@pytest.mark.filterwarnings("ignore::robustmix.BoundaryWarning")
@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: fit(**CLUSTERS).compare_lr_test(fit("y ~ 1")), "takes rows as independent"),
        (lambda: curve().compare_lr_test(line("y ~ 1")), "one curve is a special case"),
        (lambda: fit().compare_lr_test(fit("y ~ g | 1")), "not a special case"),
        (lambda: fit().hellinger_deviance_test("x = 0"), "needs a fit by 'mchd'"),
        (lambda: fit("y ~ g", "mchd", **CLUSTERS).hellinger_deviance_test("x = 0"), "independent"),
        (lambda: mixed("y ~ x").compare_lr_test(mixed("y ~ 1", quadrature_points=1)), "same quad"),
        (lambda: mixed("y ~ x").test_overdispersion(), "not available for this model"),
        (lambda: mixed("y ~ x", quadrature_points=101), "over the limit"),
        (lambda: line().test_zero_inflation(), "of counts"),
        (lambda: line().test_overdispersion(), "compares 'poisson' with 'negbin'"),
        (lambda: line("I(y > 2) ~ x", family="binomial").test_zero_inflation(), "second kind"),
        (lambda: line().predict(which="prob"), "is for counts"),
        (lambda: fit().predict(DATA, which="prob", y_values=[-1]), "whole numbers"),
        (lambda: fit().predict(DATA, exposur=1), "Did you mean 'exposure'"),
        (lambda: fit().predict(exposure=2), "Pass the rows"),
        (lambda: fit().predict(DATA, trials=3), "such as 'binomial'"),
        (lambda: fit().get_prediction(DATA, "var").conf_int(obs=True), "goes with which='mean'"),
        (lambda: line("I(1e5 * y) ~ x", family="negbin").predict(which="prob"), "y_values="),
        (lambda: fit("y ~ x", "contamination", scale=1), "needs family='gaussian'"),
        (lambda: fit("y ~ x", "contamination", tuning="auto", inlier_prob=0.9), "only one"),
        (lambda: robustmix.select_components(fit()), "from mixture"),
        (lambda: robustmix.select_components(mixture(), 3), "k must list"),
        (lambda: robustmix.select_components(mixture(), reps=19), "Hellinger"),
        (lambda: robustmix.GLM("y ~ x"), "must be an array"),
        (lambda: robustmix.GLM(np.ones((4, 3))), "3 columns"),
        (lambda: robustmix.GLM([1, 2], np.ones((2, 1, 1))), "3 dimensions"),
        (lambda: robustmix.GLM([1, 2], np.ones((2, 0))), "0 columns"),
        (lambda: rmf.glm("y ~ x", {"y": [1, 2], "x": [1]}), "differ in length"),
        (lambda: rmf.glm("y ~ x", DATA, subset="x"), "True and False"),
        (lambda: rmf.glm("y ~ x", pd.concat([DATA, DATA.x], axis=1)), "several columns"),
        (lambda: rmf.glm("cbind(y) ~ x", DATA), "takes two columns"),
        (lambda: rmf.glm("y ~ (x + z)^2", DATA), "not an operator"),
        (lambda: rmf.glm("y ~ x %in% g", DATA), "Write a:b"),
        (lambda: rmf.glm("y ~ C(bs(x, df=4))", DATA), "cannot be a category"),
    ],
)
def test_refusal(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


def test_a_fit_that_did_not_converge_has_no_likelihood_ratio():
    with pytest.warns(ConvergenceWarning):
        early = fit(maxiter=0)
    with pytest.raises(ValueError, match="needs a fit that converged"):
        early.compare_lr_test(fit("y ~ 1"))


def test_a_formulas_own_variables_survive_saving():
    names = {"sizes": pd.Series({"a": 1, "b": 2, "c": 4}), "order": np.array(list("cab"), object)}
    result = rmf.glm("y ~ x:I(g.map(sizes)) + C(g, levels=order)", DATA, eval_env=names).fit()
    assert list(result.params.index[1:3].str[-2]) == ["a", "b"]
    assert_allclose(pickle.loads(pickle.dumps(result)).predict(DATA), result.fittedvalues)


def test_class_means_follow_a_covariate_that_moves_with_time():
    sleep = datasets.load("sleepstudy").assign(square=lambda d: d.Days**2)
    result = rmf.mixedlm_mixture("Reaction ~ Days + square", sleep, 1, groups="Subject").fit()
    days, drawn = result.plot_trajectories("Days").axes[0].lines[-1].get_data()
    assert_allclose(drawn, result.predict({"Days": days, "square": days**2}))
