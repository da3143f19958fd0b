import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import robustmix.formula.api as rmf
from robustmix import datasets
from tests.samples import numerical_jacobian, private_data


def sleep(data=None, formula="Reaction ~ Days", **options):
    data = datasets.load("sleepstudy") if data is None else data
    return rmf.mixedlm_mixture(formula, data, 1, groups="Subject", **options)


def series(subjects=70):
    """Two classes, with correlations of 0.7 and 0.3, at uneven times and in no order."""
    rng, tables = np.random.default_rng(1), []
    for subject in range(subjects):
        t, upper = np.cumsum(rng.uniform(0.3, 2, rng.integers(1, 10))), subject % 2
        scale = (0.3 if upper else 0.7) ** np.abs(t - t[:, None]) + 0.8
        y = stats.multivariate_t(6 * upper + 0.5 * t, scale, df=5).rvs(random_state=rng)
        tables.append(pd.DataFrame({"id": subject, "t": t, "y": y}))
    return pd.concat(tables).sample(frac=1, random_state=0).reset_index(drop=True)


@pytest.fixture(scope="module")
def fit():
    return rmf.mixedlm_mixture("y ~ t", series(), groups="id", time="t").fit("t", n_starts=4)


def test_one_normal_class_equals_nlme():
    # lme(Reaction ~ Days, d, ~ 0 + Days | Subject, corAR1(form = ~ Days), method = "ML")
    even = sleep(re_formula="0 + Days", time="Days").fit()
    assert even.llf == pytest.approx(-868.380738, abs=1e-5)
    assert_allclose(even.params, [252.43367, 10.466963, 39.618749, 32.529971, 0.5491366], 1e-4)
    assert sleep(re_formula="0 + Days", cov_struct="ar1").fit().llf == pytest.approx(even.llf)

    # lme(Reaction ~ Days, d, ~ 1 | Subject, corCAR1(form = ~ t), method = "ML")
    data = datasets.load("sleepstudy").query("index % 7 != 3").assign(t=lambda d: d.Days**1.2)
    uneven = sleep(data, time="t").fit()
    assert uneven.llf == pytest.approx(-753.8303454, abs=1e-5)
    assert_allclose(uneven.params, [251.4612, 10.87165, 1205.8109, 34.589258, 0.6904454], 1e-5)
    in_hours = sleep(data.assign(t=24 * data.t), time="t").fit()
    assert in_hours.params.comp1_rho**24 == pytest.approx(0.6904454, rel=1e-5)


def test_the_likelihood_and_its_derivatives(fit):
    def log_density(rows, k):
        p, t = fit.params.filter(like=f"comp{k}_").to_numpy(), rows.t.to_numpy()
        scale = p[2] + p[3] ** 2 * p[4] ** np.abs(t - t[:, None])
        return stats.multivariate_t(p[0] + p[1] * t, scale, df=fit.params.df).logpdf(rows.y)

    shares = np.log(fit.mixing_proportions.proportion.to_numpy())
    joint = shares + [[log_density(rows, k) for k in (1, 2)] for _, rows in series().groupby("id")]
    assert fit.llf == pytest.approx(special.logsumexp(joint, axis=1).sum())
    at, model = fit.params.to_numpy() * 1.03, fit.model
    assert_allclose(model.score(at), numerical_jacobian(model.loglike, at), rtol=1e-5, atol=1e-5)
    assert_allclose(model.hessian(at), numerical_jacobian(model.score, at), rtol=1e-5, atol=1e-4)
    assert_allclose(fit.bse, np.sqrt(-np.diag(np.linalg.inv(model.hessian(fit.params)))), 1e-3)


def test_new_rows_simulation_and_saving_keep_the_correlation(fit):
    data, loaded = series(), pickle.loads(pickle.dumps(fit))
    some = data[data.id < 5]
    posteriors = loaded.predict(some, which="posterior")
    assert_allclose(posteriors, fit.predict(which="posterior").loc[some.index])
    by_array = rmf.mixedlm_mixture("y ~ t", data, 1, groups="id", time=data.t.to_numpy()).fit()
    with pytest.raises(ValueError, match="fitted with time="):
        by_array.classify(some)
    assert (by_array.classify(some, time="t") == 1).all()
    assert len(fit.get_prediction({"t": [1.0]}).summary_frame().dropna()) == 1

    one = sleep(time="Days").fit()
    draws, (_, _, between, sigma, rho) = (
        one.simulate(400).to_numpy().reshape(18, 10, -1),
        one.params,
    )
    assert np.diff(draws, axis=1).var(axis=2).mean() == pytest.approx(
        2 * sigma**2 * (1 - rho), 0.03
    )
    assert draws.var(axis=2).mean() == pytest.approx(between + sigma**2, rel=0.03)


def test_the_likelihood_ratio_knows_what_is_on_a_boundary():
    plain, serial = sleep().fit(), sleep(time="Days").fit()
    gain = 2 * (serial.llf - plain.llf)
    assert_allclose(serial.compare_lr_test(plain), [gain, stats.chi2.sf(gain, 1), 1])
    assert "half chi-square(0)" in repr(sleep().fit("t").compare_lr_test(plain))
    assert "half chi-square(1)" in repr(sleep(re_formula="Days").fit().compare_lr_test(plain))
    assert "(chi-square(1))" in repr(plain.compare_lr_test(sleep(formula="Reaction ~ 1").fit()))
    with pytest.raises(ValueError, match="wrong way round"):
        plain.compare_lr_test(serial)
    with pytest.raises(ValueError, match="not a special case"):
        serial.compare_lr_test(sleep().fit("t", df=4))


def test_a_second_class_is_tested_by_the_bootstrap(fit):
    one, two = (
        rmf.mixedlm_mixture("y ~ t", series(), k, groups="id").fit("t", df=5) for k in (1, 2)
    )
    assert two.compare_lr_test(one, reps=3).pvalue == 0.25


def test_the_plot_shows_each_subjects_own_coefficients(fit):
    points = fit.plot_random_effects().axes[0].collections[1].get_offsets()
    own = fit.random_effects.Intercept[fit.classify() == 2] + fit.params.comp2_Intercept
    assert_allclose(points[:, 0], own)


def test_refusals():
    data = datasets.load("sleepstudy")
    for time, message in [(data.Days // 2, "repeats within"), (data.Days / 365, "Rescale time")]:
        with pytest.raises(ValueError, match=message):
            sleep(time=time)
    with pytest.raises(ValueError, match="at least 3 rows"):
        sleep(data[data.Days < 2], time="Days")


@pytest.mark.filterwarnings("ignore::robustmix.BoundaryWarning", "ignore::robustmix.MisfitWarning")
def test_the_normal_search_finds_topekas_highest_maximum():
    data = private_data("fev1.csv")
    data = data[data.groupby("id").age.transform("size") > 1]
    model = rmf.mixedlm_mixture("logfev1 ~ age", data, 3, groups="id", re_formula="age")
    assert model.fit().llf > 1418.08  # which the t search reaches, at infinite df
