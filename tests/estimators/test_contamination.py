import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import robustmix.formula.api as rmf
from robustmix import MisfitWarning, datasets
from robustmix.estimators.contamination.function import Contaminated
from robustmix.estimators.equations import Equations
from tests.samples import (
    FAMILIES,
    MODELS,
    build,
    numerical_jacobian,
    outlying,
    sample,
    support,
)

PHONES, NEWCOMB = ("calls ~ year", "phones", "gaussian"), ("newcomb ~ 1", "newcomb", "gaussian")
LEUK = ("time >= 52 ~ wbc + ag", "leuk", "binomial")


def published(formula, name, family, data=None):
    return rmf.glm(formula, datasets.load(name) if data is None else data, family=family)


@pytest.mark.parametrize(
    ("model", "inlier_prob", "density", "scale", "expected", "digits"),
    [
        (PHONES, 0.75, 1 / 300, 15.12252, [-63.2558, 1.29993], [4, 5]),
        (PHONES, 0.90, 1 / 300, 15.12252, [-63.4038, 1.30263], [4, 5]),
        (PHONES, 0.95, 1 / 300, 15.12252, [-63.4444, 1.30338], [4, 5]),
        (LEUK, 0.90, 1 / 2, None, [0.2281, 2.9109, -2.550e-4], [4, 4, 7]),
        (LEUK, 0.95, 1 / 2, None, [0.2158, 2.7167, -2.440e-4], [4, 4, 7]),
        (LEUK, 0.97, 1 / 2, None, [0.2136, 2.6497, -2.403e-4], [4, 4, 7]),
        (PHONES, 0.75, 1 / 300, None, [-51.6624, 1.08494, 0.9049], [4, 5, 4]),
        (PHONES, 0.90, 1 / 300, None, [-52.4391, 1.10177, 1.3056], [4, 5, 4]),
        (PHONES, 0.95, 1 / 300, None, [-52.5421, 1.10400, 1.3472], [4, 5, 4]),
        (NEWCOMB, 0.90, 1 / 120, None, [27.7347, 4.9083], [4, 4]),
        (NEWCOMB, 0.95, 1 / 120, None, [27.7430, 4.9790], [4, 4]),
        (NEWCOMB, 0.97, 1 / 120, None, [27.7459, 5.0056], [4, 4]),
        (NEWCOMB, 0.95, 0.005, None, [27.7458, 5.0048], [4, 4]),
        (NEWCOMB, 0.95, 0.05, None, [27.7020, 4.6711], [4, 4]),
        (NEWCOMB, 0.95, 0.1, None, [27.6397, 4.3496], [4, 4]),
    ],
)
def test_rohans_tables(model, inlier_prob, density, scale, expected, digits):
    options = {"inlier_prob": inlier_prob, "outlier_density": density, "scale": scale}
    result = published(*model).fit("contamination", consistent=False, **options)
    assert_allclose(
        (result.params[: len(expected)] - expected) * 10.0 ** np.array(digits), 0, atol=0.51
    )
    assert scale is None or (
        result.params.sigma == pytest.approx(scale) and "fixed" in str(result.summary())
    )


@pytest.mark.parametrize("model", [PHONES, NEWCOMB])
def test_one_wild_value_changes_nothing(model):
    data, expected = datasets.load(model[1]), published(*model).fit("contamination")
    wild = pd.concat([data, data[-1:].assign(**{data.columns[-1]: 1e9})])
    assert_allclose(
        (published(*model, wild).fit("contamination").params - expected.params) / expected.bse,
        0,
        atol=1e-4,
    )


@pytest.mark.parametrize(("kind", "family"), list(zip(MODELS * 5, FAMILIES, strict=False)))
def test_every_family_is_unbiased_and_resists_outliers(kind, family):
    data = sample(kind, family, n=120, seed=2)
    bad = data.nsmallest(4, "x").index
    expected = build(kind, family, data.drop(bad)).fit("contamination")
    data.loc[bad, "y"] = outlying(family, data.n, [300, 999, 10**6, 10**9])
    model = build(kind, family, data)
    result = model.fit("contamination")
    assert_allclose((result.params - expected.params) / expected.bse, 0, atol=0.01)
    assert set(result.outliers().index) >= set(bad)

    params, rows = result.params.to_numpy(), model._spec.data.rows
    equations = Equations(model._spec.likelihood, rows[:30], Contaminated(0.9, True))
    numerical = numerical_jacobian(lambda p: equations.evaluate(p).gradient, params)
    assert_allclose(
        -equations.evaluate(params).information, numerical, atol=1e-5 * np.abs(numerical).max()
    )
    y, width = support(family, rows[50:].trials, has_zeros=kind != "glm")
    every = replace(rows[np.full(len(y), 50)], y=y)
    probability = np.exp(equations.likelihood.log_densities(params, every)) * width
    assert_allclose(probability @ equations.on(every).contributions(params), 0, atol=2e-5)


@pytest.mark.filterwarnings("ignore:.*survey weights")  # these weights are probabilities
def test_the_correction_removes_the_bias_at_a_small_mean():
    table = {"y": np.arange(12), "w": 1e6 * stats.poisson.pmf(np.arange(12), 0.2)}
    model = rmf.glm("y ~ 1", table, family="poisson", freq_weights="w")
    corrected, raw = (
        model.fit("contamination", consistent=c).params.iloc[0] for c in (True, False)
    )
    assert corrected == pytest.approx(np.log(0.2), abs=1e-6)
    assert raw < np.log(0.2) - 0.05


def test_every_form_of_outlier_density():
    data = datasets.load("newcomb").assign(g=0.01)
    model = rmf.glm("newcomb ~ 1", data)
    expected = model.fit("contamination", outlier_density=0.01)
    for density in ("g", data.g, lambda y: 0.01 + 0 * y):
        result = model.fit("contamination", outlier_density=density)
        assert_allclose([result.params, result.bse], [expected.params, expected.bse], rtol=1e-6)
        assert_allclose(
            result.bootstrap(3, "cases").params, expected.bootstrap(3, "cases").params, rtol=1e-5
        )
    wide = stats.cauchy(27, 30).pdf
    result = model.fit("contamination", outlier_density=wide, consistent=False)
    inside = 0.95 * stats.norm(*result.params).pdf(data.newcomb)
    weights = inside / (inside + 0.05 * wide(data.newcomb))
    assert_allclose(result.weights, weights)
    assert np.average(data.newcomb, weights=weights) == pytest.approx(result.params.Intercept)
    assert str(pickle.loads(pickle.dumps(expected)).summary()) == str(expected.summary())
    with pytest.raises(ValueError, match="not negative"):
        model.fit("contamination", outlier_density=-1)


def test_a_collapse_is_reported():
    with pytest.warns(Warning) as seen:
        published(*NEWCOMB).fit("contamination", outlier_density=5.0, consistent=False)
    assert any(w.category is MisfitWarning and "collapsed" in str(w.message) for w in seen)


def test_a_mixture():
    tones = datasets.load("tonedata")
    data = pd.concat(
        [tones, pd.DataFrame({"stretchratio": [0.0] * 10, "tuned": 4.0})], ignore_index=True
    )
    result = rmf.mixture("tuned ~ stretchratio", data, equal_scale=True).fit("contamination")
    assert_allclose(result.params[:4], [1.96, 0.026, 0.02, 0.99], atol=0.05)
    assert set(result.outliers().index) > set(range(150, 160))
