import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import robustmix.formula.api as rmf
from robustmix import BoundaryWarning, datasets
from tests.samples import numerical_jacobian, sample

FORMULA, START = "rate ~ vmax * conc / (km + conc)", {"vmax": 200, "km": 0.1}


@pytest.fixture
def treated():
    return datasets.load("Puromycin").query("state == 'treated'").astype({"rate": float})


@pytest.mark.parametrize("start", [START, {"vmax": 1, "km": 1}])
def test_least_squares_matches_scipy(treated, start):
    result = rmf.nls(FORMULA, treated, start).fit(cov_type="expected")
    params, cov = optimize.curve_fit(
        lambda x, v, k: v * x / (k + x),
        treated.conc,
        treated.rate,
        [200, 0.1],
        xtol=1e-14,
        ftol=1e-14,
    )
    assert_allclose(result.params[:2], params, rtol=1e-6)
    assert_allclose(result.cov_params().iloc[:2, :2], cov * 10 / 12, rtol=1e-4)
    assert_allclose(result.history.iloc[0, 1:3], list(start.values()))


def test_rohans_puromycin_fits(treated):
    treated.loc[7, "rate"] = 220
    model, options = (
        rmf.nls(FORMULA, treated, START),
        {"inlier_prob": 0.97, "outlier_density": 1 / 190, "consistent": False},
    )
    assert_allclose(
        model.fit("contamination", scale=76.35, **options).params[:2],
        [219.4347, 0.061113],
        rtol=1e-5,
    )
    assert_allclose(
        model.fit("contamination", **options).params, [214.457, 0.06424, 9.293], rtol=1e-4
    )


def test_a_wild_value_and_the_usual_results(treated):
    expected = rmf.nls(FORMULA, treated.drop(7), START).fit("robust")
    treated.loc[7, "rate"] = 1e9
    result = pickle.loads(pickle.dumps(rmf.nls(FORMULA, treated, START).fit("robust")))
    assert_allclose(result.params, expected.params, rtol=1e-5)
    assert result.outliers().index[0] == 7
    vmax, km, _ = result.params
    frame = result.get_prediction({"conc": [0.5, np.nan]}).summary_frame()
    slopes = np.array([0.5 / (km + 0.5), -vmax * 0.5 / (km + 0.5) ** 2, 0])
    assert_allclose(
        frame.iloc[0, :2], [vmax * slopes[0], np.sqrt(slopes @ result.cov_params() @ slopes)]
    )
    assert result.get_margeff().margeff[0] == pytest.approx(
        np.mean(vmax * km / (km + treated.conc) ** 2), rel=1e-4
    )
    assert list(result.wald_test_terms().table.index) == ["vmax", "km"]
    assert result.bootstrap(10).params.vmax.median() == pytest.approx(vmax, rel=0.05)
    assert FORMULA in str(result.summary())


@pytest.mark.parametrize(
    "curve",
    [
        "a * exp(-b * x) + z^a",
        "a / (1 + (z / b)**a) - sqrt(a * z) + log(b + z)",
        "np.where(x > a, b * x, a**2) + np.maximum(a, b * z) + abs(a - x)",
        "a * np.sin(b * x) + np.tanh(a * b) + special.expit(b - x) + np.log10(a)",
    ],
)
def test_derivatives_are_exact(curve):
    model = rmf.nls(
        f"y ~ {curve}",
        sample("glm", "gaussian", n=30),
        {"a": 1.3, "b": 0.7},
        eval_env={"special": special},
    )
    params = np.array([1.2, 0.8, 2.0])
    assert_allclose(model.score(params), numerical_jacobian(model.loglike, params), rtol=1e-6)
    assert_allclose(model.hessian(params), numerical_jacobian(model.score, params), atol=1e-5)


@pytest.mark.parametrize(
    ("formula", "start", "message"),
    [
        (FORMULA, None, "start must"),
        (FORMULA, {"vmax": 1}, "no column 'km'"),
        (FORMULA, {**START, "k": 1}, "'k', which the formula does not use"),
        (FORMULA, {**START, "conc": 1}, "both a parameter and a column"),
        (FORMULA, {"vmax": 1, "km": -0.02}, "at start.* 2 rows"),
        ("rate ~ np.floor(a * conc)", {"a": 1}, "cannot be differentiated"),
        ("rate ~ a + b * (conc - conc.mean())", {"a": 1, "b": 0}, "other rows"),
        ("rate ~ a * state", {"a": 1}, "state"),
    ],
)
def test_bad_curves(treated, formula, start, message):
    with pytest.raises(ValueError, match=message):
        rmf.nls(formula, treated, start)


def test_redundant_parameters_and_other_methods(treated):
    model = rmf.nls("rate ~ a * b * conc + c", treated, {"a": 10, "b": 10, "c": 50})
    with pytest.warns(BoundaryWarning, match="'a', 'b'"):
        assert np.isfinite(model.fit().bse.c)
    with pytest.raises(ValueError, match="'ml', 'contamination', 'robust'"):
        model.fit("mchd")
