import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import robustmix.formula.api as rmf
from robustmix import BoundaryWarning, DataWarning, SemiparametricZeroInflated
from tests.samples import draw, numerical_jacobian


def truth(w):
    return 0.15 + 0.5 * np.sin(np.pi * w)


def wavy(n=400, family="poisson", seed=0, level=1.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "w": rng.random(n), "n": 20})
    y = draw(family, (level + 0.4 * data.x + 0.5 * data.w).to_numpy(), data.n.to_numpy(), rng)
    return data.assign(y=y * (rng.random(n) > truth(data.w)))


def model(data, formula="y ~ x + w | w", **options):
    return rmf.semiparametric_zeroinfl(formula, data, **options)


@pytest.fixture(scope="module")
def data():
    return wavy()


@pytest.fixture(scope="module")
def result(data):
    return model(data).fit()


def log_densities(data, params, pi):
    counts = stats.poisson.pmf(data.y, np.exp(params[0] + params[1] * data.x + params[2] * data.w))
    return np.log(pi * (data.y == 0) + (1 - pi) * counts)


@pytest.mark.parametrize(
    ("kernel", "shape", "degree"),
    [
        ("gaussian", lambda u: np.exp(-(u**2) / 2), 0),
        ("epanechnikov", lambda u: np.maximum(1 - u**2, 0), 1),
        ("uniform", lambda u: 1.0 * (np.abs(u) <= 1), 0),
    ],
)
def test_the_curve_maximises_each_local_likelihood(data, kernel, shape, degree):
    result = model(data, kernel=kernel).fit(bandwidth=0.2, degree=degree)
    for w, fitted in result.zero_probability().probability.iloc[[10, 30, 45]].items():

        def loss(line, gap=data.w - w):
            pi = special.expit(line[0] + degree * line[1] * gap)
            return -shape(gap / 0.2) @ log_densities(data, result.params.to_numpy(), pi)

        assert fitted == pytest.approx(
            special.expit(optimize.minimize(loss, [0, 0]).x[0]), abs=2e-3
        )


def test_the_coefficients_maximise_the_likelihood_at_the_curve(data, result):
    pi, params = result.predict(which="prob-inflate"), result.params.to_numpy()
    assert result.llf == pytest.approx(log_densities(data, params, pi).sum())
    assert_allclose(
        numerical_jacobian(lambda p: log_densities(data, p, pi).sum(), params), 0, atol=1e-4
    )
    assert model(data).loglike(params) == pytest.approx(result.llf)
    assert_allclose(
        result.model.hessian(params), numerical_jacobian(result.model.score, params), rtol=1e-5
    )
    assert result.aic == pytest.approx(2 * (3 + result.effective_df - result.llf))


@pytest.mark.parametrize(("degree", "zero_part"), [(0, "1"), (1, "w")])
def test_an_endless_bandwidth_is_the_parametric_model(degree, zero_part):
    data = wavy(1500, level=0.0)  # small means, so that the curve's error matters
    smooth = model(data).fit(bandwidth=1e6, degree=degree)
    plain = rmf.zeroinfl(f"y ~ x + w | {zero_part}", data).fit()
    assert_allclose((smooth.params - plain.params[:3]) / smooth.bse, 0, atol=0.02)
    assert_allclose(smooth.bse, plain.bse[:3], rtol=0.05)
    assert smooth.effective_df == pytest.approx(1 + degree, abs=0.2)
    errors = [fit.get_prediction(data[:5], "prob-inflate").se for fit in (smooth, plain)]
    assert_allclose(*errors, rtol=0.06)


def test_errors_allow_for_the_curve():
    data = wavy(300, level=-0.2)
    result = model(data).fit(bandwidth=0.15, cov_type="HC0")
    nudged = model(data, freq_weights=1 + 1e-3 * (data.index < 40)).fit(bandwidth=0.15)
    moved = (nudged.params - result.params) / 1e-3
    assert_allclose((result.influence()[:40].sum() / 300 - moved) / result.bse, 0, atol=0.03)
    as_if_known = np.sqrt(np.diag(np.linalg.inv(result.model.information(result.params))))
    assert model(data).fit(bandwidth=0.15).bse.iloc[0] > 1.05 * as_if_known[0]


@pytest.mark.parametrize("family", ["poisson", "negbin", "binomial"])
def test_many_rows_recover_the_curve(family):
    data = wavy(6000, family)
    response = "cbind(y, n - y)" if family == "binomial" else "y"
    result = model(data, f"{response} ~ x + w | w", family=family).fit()
    assert np.sqrt(np.mean((result.predict(which="prob-inflate") - truth(data.w)) ** 2)) < 0.035
    assert_allclose((result.params[1:3] - [0.4, 0.5]) / result.bse[1:3], 0, atol=3)


@pytest.mark.parametrize("method", ["ml", "robust"])
def test_weights_order_units_and_starts_do_not_matter(data, method):
    copies = 1 + data.index % 3
    weighted = model(data, freq_weights=copies).fit(method)
    repeated = data.loc[data.index.repeat(copies)].sample(frac=1, random_state=0)
    other = model(repeated.assign(v=1000 * repeated.w - 7), "y ~ x + w | v").fit(
        method, start_params=[1.2, 0.3, 0.2]
    )
    assert other.bandwidth == pytest.approx(1000 * weighted.bandwidth)
    assert_allclose([other.params, other.bse], [weighted.params, weighted.bse], rtol=1e-3)


def test_bandwidth_rules_and_offsets(data, result):
    under = model(data).fit(bandwidth="undersmooth")
    assert under.bandwidth == pytest.approx(result.bandwidth * 400 ** (-2 / 15))
    assert_allclose(
        model(data, exposure="n").fit().params, result.params - [np.log(20), 0, 0], atol=1e-5
    )
    arrays = SemiparametricZeroInflated(data.y, data[["x", "w"]].assign(c=1), data.w).fit()
    assert_allclose(arrays.params.iloc[[2, 0, 1]], result.params, atol=1e-5)


@pytest.mark.parametrize("method", ["robust", "res"])
def test_outliers_move_neither_part(data, result, method):
    spoiled = data.assign(y=data.y.mask(data.index % 50 == 0, 1e4))
    robust = model(spoiled).fit(method, bandwidth=result.bandwidth)
    assert_allclose((robust.params - result.params) / result.bse, 0, atol=1 + (method == "res"))
    assert_allclose(robust.zero_probability(), result.zero_probability(), atol=0.07)
    assert set(robust.outliers().index) == set(range(0, 400, 50))


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("kernel", ["gaussian", "uniform"])
def test_gaps_and_ties(data, kernel, degree):
    gappy = data[(data.w < 0.3) | (data.w > 0.7)]
    fitted = model(gappy, kernel=kernel).fit(bandwidth=0.02, degree=degree)
    assert fitted.converged
    assert np.isfinite(fitted.zero_probability().to_numpy()).all()
    tied = data.assign(v=np.round(3 * data.w))
    smooth = model(tied, "y ~ x + w | v", kernel=kernel).fit(bandwidth=0.01, degree=degree)
    assert smooth.llf == pytest.approx(rmf.zeroinfl("y ~ x + w | C(v)", tied).fit().llf, abs=0.01)


def test_beyond_the_range_the_curve_is_flat(data, result):
    with pytest.warns(DataWarning, match="'w' is outside the fitted range"):
        beyond = result.predict({"x": [0], "w": [5]}, "prob-inflate")
    assert beyond[0] == pytest.approx(result.zero_probability(data.w.max()).probability.iloc[0])


def test_the_bootstrap_agrees_with_the_formulas(result):
    draws = result.bootstrap(60)
    assert_allclose(draws.bse, result.bse, rtol=0.3)
    widths = [
        np.diff(table[["ci_lower", "ci_upper"]])
        for table in (
            draws.zero_probability([0.3, 0.7], kind="normal"),
            result.zero_probability([0.3, 0.7]),
        )
    ]
    assert_allclose(*widths, rtol=0.3)
    assert len(result.plot_zero_probability(band=draws).axes[0].collections) == 1


def test_the_generalized_likelihood_ratio(data, result):
    line = rmf.zeroinfl("y ~ x + w | w", data).fit()
    verdict = result.compare_lr_test(line, reps=19)
    assert verdict.statistic == pytest.approx(2 * (result.llf - line.llf))
    assert verdict.pvalue == 0.05
    bent = rmf.zeroinfl("y ~ x + w | w + I(w**2)", data).fit()
    assert model(data).fit(bandwidth=0.1).compare_lr_test(bent, reps=19).pvalue > 0.05
    with pytest.raises(ValueError, match="same family and count part"):
        result.compare_lr_test(rmf.zeroinfl("y ~ x | w", data).fit())
    drawn = result.plot_zero_probability(line).axes[0].lines[1].get_ydata()
    assert_allclose(drawn, line.predict(data.sort_values("w"), "prob-inflate"))


def test_saving_keeps_the_curve(data, result):
    loaded = pickle.loads(pickle.dumps(result))
    loaded.remove_data()
    assert str(loaded.summary()) == str(result.summary())
    pd.testing.assert_frame_equal(
        loaded.get_prediction(data[:4]).summary_frame(),
        result.get_prediction(data[:4]).summary_frame(),
    )


def test_no_inflation_gets_a_warning(data):
    counts = data.assign(y=np.random.default_rng(1).binomial(4, 0.5, len(data)))
    with pytest.warns(BoundaryWarning, match="no zero inflation"):
        model(counts).fit()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda d: model(d, "y ~ x | w + x"), "one numeric covariate"),
        (lambda d: model(d, "y ~ x | C(w > 0.5)"), "one numeric covariate"),
        (lambda d: model(d, "y ~ x | n"), "'n' is constant"),
        (lambda d: model(d, family="gamma"), "not available"),
        (lambda d: model(d).fit("mchd"), "Choose from 'ml', 'robust', 'res'"),
        (lambda d: model(d).fit(bandwidth=0), "bandwidth must be"),
        (lambda d: model(d).fit(degree=2), "degree must be"),
    ],
)
def test_refusals(data, attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt(data)
