"""Random intercepts and estimating equations, for zero-inflated counts in groups."""

import json
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special, stats

import robustmix.formula.api as rmf
from robustmix import BoundaryWarning
from robustmix.data import model_data as rows_module
from tests.samples import DATA, DISPERSION, draw, numerical_jacobian, private_data


def repeated(groups=60, family="poisson", seed=0, deviations=(0.6, 1.0)):
    """Unbalanced, unsorted groups with text labels, some of one row."""
    rng = np.random.default_rng(seed)
    of_row = rng.permutation(np.repeat(np.arange(groups), rng.integers(1, 10, groups)))
    x, effects = rng.normal(size=len(of_row)), rng.normal(0, deviations, (groups, 2))[of_row]
    y = draw(family, 1.3 + 0.4 * x + effects[:, 0], np.full(len(x), 20), rng)
    y *= rng.random(len(x)) > special.expit(-1 + 0.5 * x + effects[:, 1])
    data = pd.DataFrame({"y": y, "x": x, "n": 20, "id": [f"g{i:02}" for i in of_row]})
    return data.assign(time=2 * data.groupby("id").cumcount() ** 1.3)


def mixed(data, formula="y ~ x | x", **options):
    return rmf.mixed_zeroinfl(formula, data, groups="id", **options)


def gee(data, formula="y ~ x | x", **options):
    return rmf.gee_zeroinfl(formula, data, groups="id", **options)


@pytest.fixture(scope="module")
def data():
    return repeated()


@pytest.fixture(scope="module")
def result(data):
    return mixed(data, random_zero=True).fit()


def log_rows(rows, params, count_effect, zero_effect):
    x, y = (rows[name].to_numpy()[:, None, None] for name in "xy")
    pi = special.expit(params[2] + params[3] * x + zero_effect)
    counts = stats.poisson.pmf(y, np.exp(params[0] + params[1] * x + count_effect))
    return np.log(pi * (y == 0) + (1 - pi) * counts + 1e-300).sum(axis=0)


def test_the_likelihood_matches_a_dense_grid(data, result):
    params, z = result.params.to_numpy(), np.linspace(-6, 6, 161)
    weights = special.softmax(-(z**2) / 2)
    totals = [
        np.log(
            weights
            @ np.exp(log_rows(rows, params, params[4] * z[:, None], params[5] * z))
            @ weights
        )
        for _, rows in data.groupby("id")
    ]
    assert_allclose(result.model.loglikeobs(params), totals, atol=2e-3)
    assert result.model.loglike(params, quadrature_points=25) == pytest.approx(
        sum(totals), abs=1e-5
    )


def test_conditional_modes_and_predictions_for_a_group(data, result):
    params, rows = result.params.to_numpy(), data[data.id == "g03"]

    def loss(b):
        return ((b / params[4:]) ** 2).sum() / 2 - log_rows(rows, params, *b).item()

    mode = optimize.minimize(loss, [0, 0]).x
    assert_allclose(result.random_effects.loc["g03"], mode, atol=1e-4)
    slopes = partial(numerical_jacobian, lambda b: np.array(loss(b)), step=1e-4)
    deviations = np.sqrt(np.diag(linalg.inv(numerical_jacobian(slopes, mode, 1e-4))))
    assert_allclose(result.random_effects_sd.loc["g03"], deviations, rtol=1e-3)
    mean = np.exp(params[0] + params[1] * rows.x + mode[0])
    mean *= special.expit(-params[2] - params[3] * rows.x - mode[1])
    loaded = pickle.loads(pickle.dumps(result))
    assert_allclose(loaded.predict(level="group")[rows.index], mean, rtol=1e-4)
    loaded.remove_data()
    assert_allclose(loaded.predict(rows, level="group"), mean, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:3 quadrature points are too few")
@pytest.mark.parametrize(
    ("family", "random_zero", "points"),
    [("poisson", True, 1), ("negbin", False, 1), ("binomial", True, 3), ("negbin", False, 25)],
)
def test_a_fit_is_the_maximum_of_its_own_quadrature(family, random_zero, points):
    data = repeated(40, family, deviations=(0.6, 1.5))
    response = "cbind(y, n - y)" if family == "binomial" else "y"
    model = mixed(data, f"{response} ~ x | 1", family=family, random_zero=random_zero)
    fitted = model.fit(quadrature_points=points)

    def slopes(at):
        return numerical_jacobian(lambda p: np.array(model.loglike(p, points)), at, 1e-4)

    assert_allclose(slopes(fitted.params) * fitted.bse, 0, atol=1e-4)
    covariance = np.linalg.inv(-numerical_jacobian(slopes, fitted.params, 1e-3))
    assert_allclose(fitted.bse, np.sqrt(np.diag(covariance)), rtol=2e-3)


def test_the_default_quadrature_is_accurate_on_the_salamanders():
    entries = json.loads((DATA / "reference_fits.json").read_text())
    for entry in (entry for entry in entries if entry["model"] == "mixed_zeroinfl"):
        model = rmf.mixed_zeroinfl(
            entry["formula"], private_data(entry["data"]), **entry["model_options"]
        )
        exact = entry["loglike_by_quadrature_at_params"]
        assert model.loglike(entry["params"]) == pytest.approx(exact, abs=1e-4)


def test_population_predictions_average_over_groups(data, result):
    params, draws = result.params, result.simulate(300)
    main = np.exp(params.Intercept + params.x * data.x + params.group_sd**2 / 2)
    assert_allclose(result.predict(which="mean-main"), main, rtol=1e-6)
    assert draws.mean(axis=None) == pytest.approx(result.fittedvalues.mean(), rel=0.02)
    assert (draws == 0).mean(axis=None) == pytest.approx(
        result.predict(which="prob-zero").mean(), abs=0.01
    )
    assert draws.var(axis=1).mean() == pytest.approx(result.predict(which="var").mean(), rel=0.08)
    new = data[:3]
    slopes = numerical_jacobian(lambda p: result.model.predict(p, new).to_numpy(), params)
    expected = np.sqrt(np.diag(slopes @ result.cov_params() @ slopes.T))
    assert_allclose(result.get_prediction(new).se, expected, rtol=1e-4)


def test_blocks_and_weights_do_not_matter(data, monkeypatch):
    copies = 1 + (data.index % 4 == 0)
    expanded = data.loc[data.index.repeat(copies)]
    whole = [mixed(expanded).fit(cov_type="HC0"), gee(expanded).fit()]
    monkeypatch.setattr(rows_module, "_GROUPED_BLOCK", 70)
    cut = [
        mixed(data, freq_weights=copies).fit(cov_type="HC0"),
        gee(data, freq_weights=copies).fit(),
    ]
    for one, other in zip(whole, cut, strict=True):
        assert_allclose([one.params, one.bse], [other.params, other.bse], rtol=1e-4)


def test_groups_that_do_not_differ(data):
    same = repeated(seed=1, deviations=(0, 0)).sort_values(["y", "x"])
    same["id"] = np.arange(len(same)) % 30
    with pytest.warns(BoundaryWarning, match="'group_sd' is at its limit"):
        fitted = mixed(same).fit()
    plain = rmf.zeroinfl("y ~ x | x", same).fit()
    assert_allclose([fitted.params[:4], fitted.bse[:4]], [plain.params, plain.bse], atol=1e-4)


def test_the_likelihood_ratio_of_an_intercept_is_on_a_boundary(data, result):
    verdict = result.compare_lr_test(mixed(data).fit())
    assert verdict.pvalue == pytest.approx(stats.chi2.sf(verdict.statistic, 1) / 2)
    assert mixed(data).fit().compare_lr_test(rmf.zeroinfl("y ~ x | x", data).fit()).pvalue < 1e-10


def test_bootstraps_resample_groups(data):
    for fitted in (mixed(data).fit(), gee(data, family="negbin").fit()):
        assert_allclose(fitted.bootstrap(25, "cases").bse[:2], fitted.bse[:2], rtol=0.5)


@pytest.mark.parametrize("method", ["ml", "robust", "res"])
def test_independence_is_the_plain_fit_with_cluster_errors(data, method):
    ours = gee(data, family="negbin", cov_struct="independence").fit(method)
    plain = rmf.zeroinfl("y ~ x | x", data, family="negbin")
    theirs = plain.fit(method, cov_type="cluster", cov_kwds={"groups": "id"})
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-5)
    assert_allclose(ours.weights, theirs.weights)


@pytest.mark.parametrize("cov_struct", ["exchangeable", "ar1"])
def test_the_equations_and_the_sandwich_match_dense_matrices(data, cov_struct):
    fitted = gee(data, cov_struct=cov_struct, time="time").fit()
    unit = data.sort_values("time").groupby("id").time.diff().quantile(0.5, interpolation="lower")

    def by_group(params):
        for _, rows in data.groupby("id"):
            x, y, time = np.column_stack([np.ones(len(rows)), rows.x]), rows.y, rows.time.to_numpy()
            mean, pi = np.exp(x @ params[:2]), special.expit(x @ params[2:])
            z = (y == 0) * pi / (pi + (1 - pi) * np.exp(-mean))
            gaps = np.abs(time - time[:, None]) / unit
            gaps = gaps if cov_struct == "ar1" else gaps > 0
            parts = zip(
                [mean, pi * (1 - pi)],
                [(1 - z) * (y - mean), z - pi],
                fitted.working_correlation,
                strict=True,
            )
            yield np.concatenate(
                [
                    (x.T * v) @ linalg.solve(rho**gaps * np.sqrt(np.outer(v, v)), residual)
                    for v, residual, rho in parts
                ]
            )

    sums = np.array(list(by_group(fitted.params.to_numpy())))
    bread = linalg.inv(numerical_jacobian(lambda p: sum(by_group(p)), fitted.params))
    assert fitted.working_correlation["count"] > 0.2
    assert_allclose(bread @ sums.sum(axis=0) / fitted.bse, 0, atol=1e-4)
    assert_allclose(fitted.cov_params(), bread @ sums.T @ sums @ bread.T * 60 / 59, rtol=1e-3)


def copula_counts(groups):
    rng = np.random.default_rng(5)
    group, x = np.arange(4 * groups) // 4, rng.normal(size=4 * groups)
    levels = special.ndtr(
        0.8 * rng.normal(size=(2, groups))[:, group] + 0.6 * rng.normal(size=(2, len(x)))
    )
    y = stats.poisson.ppf(levels[0], np.exp(0.6 + 0.5 * x)) * (levels[1] > special.expit(x - 0.5))
    return pd.DataFrame({"y": y, "x": x, "id": group})


@pytest.mark.parametrize("method", ["ml", "robust"])
def test_correlated_counts_give_unbiased_estimates(method):
    data = copula_counts(6000)
    if method == "robust":
        data.loc[::20, "y"] += 60
    fitted = gee(data).fit(method)
    assert_allclose((fitted.params - [0.6, 0.5, -0.5, 1]) / fitted.bse, 0, atol=3)
    assert len(fitted.outliers()) == pytest.approx(1200 * (method == "robust"), abs=10)


@pytest.mark.parametrize("cov_struct", ["exchangeable", "ar1"])
def test_gee_simulation_keeps_margins_and_dependence(cov_struct):
    data = copula_counts(2000)
    fitted = gee(data, cov_struct=cov_struct).fit()
    again = gee(data.assign(y=fitted.simulate()[0]), cov_struct=cov_struct).fit()
    assert_allclose((again.params - fitted.params) / fitted.bse, 0, atol=3.5)
    assert (again.working_correlation > 0.25 * fitted.working_correlation).all()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda d: rmf.mixed_zeroinfl("y ~ x", d), "needs groups="),
        (lambda d: mixed(d).fit("res"), "Choose from 'ml'"),
        (lambda d: mixed(d, family="gamma"), "Choose from 'poisson'"),
        (lambda d: mixed(d).fit(quadrature_points=0), "at least 1"),
        (lambda d: gee(d, cov_struct="ar1", time="n"), "'n' repeats within a group"),
        (lambda d: gee(d).loglike([0, 0, 0, 0]), "no likelihood"),
        (lambda d: gee(d).fit().predict(level="group"), "use mixed_zeroinfl"),
    ],
)
def test_refusals(data, attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt(data)


def test_an_interval_for_a_new_count_survives_a_huge_deviation():
    fitted = mixed(repeated(30, deviations=(3.5, 0)), "y ~ 1 | 1").fit()
    low, high = fitted.get_prediction({"x": [0]}).conf_int(0.2, obs=True)[0]
    assert low == 0
    assert (fitted.simulate(300) <= high).mean(axis=None) == pytest.approx(0.9, abs=0.02)


@pytest.mark.parametrize("family", ["genpois", "compois"])
@pytest.mark.parametrize(("build", "deviation"), [(mixed, 0.4), (gee, 0.0)], ids=["mixed", "gee"])
def test_any_count_family_recovers_its_parameters(build, deviation, family):
    data = repeated(80, family, deviations=(deviation, 0.0))
    fit = build(data, family=family).fit()
    truth = [1.3, 0.4, -1, 0.5, DISPERSION[family], deviation][: len(fit.params)]
    assert fit.converged
    assert (np.abs(fit.params - truth) < 3 * fit.bse).all()
    assert (fit.bse < 0.4).all()


def test_a_bad_seed_is_refused_as_in_a_fit(data):
    with pytest.raises(ValueError, match="seed must be a whole number"):
        gee(data).fit().simulate(seed=-1)
