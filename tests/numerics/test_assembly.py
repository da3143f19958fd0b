"""Small designs are stacked, and must give the sums that large ones do."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from robustmix.estimators.equations import Equations, RowTerms, score_function
from robustmix.estimators.problem import Problem
from robustmix.numerics import assembly
from robustmix.numerics.autodiff import Dual
from tests.samples import build


def downweighted(likelihood, predicted, rows):
    """Equations whose Jacobian is not symmetric."""
    terms = score_function(likelihood, predicted, rows)
    weight = Dual(predicted[0].value, {0: 1.0}).exp()
    functions = {key: function * weight for key, function in terms.functions.items()}
    return RowTerms(terms.value, functions, weight.value)


@pytest.mark.parametrize("function", [score_function, downweighted])
@pytest.mark.parametrize("model", ["zeroinfl", "hurdle"])
@pytest.mark.parametrize("family", ["poisson", "negbin", "gaussian"])
def test_stacked_designs_give_the_same_sums(family, model, function, monkeypatch):
    spec, rng = build(model, family)._spec, np.random.default_rng(0)
    problem = Problem.of(spec.likelihood, spec.rows)
    rows = replace(problem.rows, weights=rng.uniform(0.5, 3, len(problem.rows)))
    params = rng.normal(0, 0.3, problem.likelihood.size)

    def sums(*, stacked):
        equations = Equations(problem.likelihood, rows, function)
        assert (equations._stacked is not None) == stacked
        at = equations.evaluate(params)
        length = equations.step_norm(params)
        return np.r_[at.value, at.support or 0, length, at.gradient, at.information.ravel()]

    small = sums(stacked=True)
    monkeypatch.setattr(assembly, "_MOST_STACKED", 0)
    assert_allclose(small, sums(stacked=False), rtol=1e-10, atol=1e-9)
