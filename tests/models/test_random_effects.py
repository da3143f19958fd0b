"""Random terms in the formulas of glm, zeroinfl and hurdle, by ML and REML."""

import pickle
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import robustmix
import robustmix.formula.api as rmf
from robustmix import BoundaryWarning, DataWarning, MisfitWarning, datasets
from robustmix.estimators.mixed.marginal import Marginal
from robustmix.estimators.mixed.problem import MixedProblem
from tests.samples import (
    DATA,
    FAMILIES,
    WITH_TRIALS,
    grouped,
    numerical_jacobian,
    private_data,
)

SLEEP, TICKS = datasets.load("sleepstudy"), datasets.load("grouseticks")
BOTH_PARTS = "y ~ x + (1 + x | id) + (1 | other) | z + (1 | id)"


@cache
def both_parts():
    return rmf.zeroinfl(BOTH_PARTS, grouped(slope=0.3, other=0.4, zero=1.0, size=20)).fit()


@cache
def intercepts(**options):
    return rmf.glm("y ~ x + (1 | id)", grouped("glm"), family="poisson").fit(**options)


def assert_same(one, other, rtol=1e-3):
    assert one.llf == pytest.approx(other.llf, abs=1e-5)
    assert_allclose([one.params, one.bse], [other.params, other.bse], rtol=rtol, atol=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_has_the_gradient_of_its_likelihood_and_finds_the_truth(family):
    model = ("glm", "zeroinfl", "hurdle")[FAMILIES.index(family) % 3]
    response = "cbind(y, n - y)" if family in WITH_TRIALS else "y"
    formula = f"{response} ~ x + (1 | id)" + " | 1 + (1 | other)" * (model != "glm")
    data = grouped(model, family, zero_by="other", zero=1.0)
    result = getattr(rmf, model)(formula, data, family=family).fit()
    assert result.converged
    truth = pd.Series({"x": 0.4, "id_sd[Intercept]": 0.5})
    assert (abs(result.params - truth) / result.bse).max() < 3.5
    at = result.params.to_numpy() * 1.02
    numerical = numerical_jacobian(result.model.loglike, at, 1e-5)
    assert_allclose(result.model.score(at), numerical, rtol=2e-3, atol=2e-3)


def test_the_errors_are_those_of_the_numerical_hessian():
    result = both_parts()
    at = result.params.to_numpy()
    assert result.model.loglike(at) == pytest.approx(result.llf)
    assert_allclose(numerical_jacobian(result.model.loglike, at, 1e-5), 0, atol=2e-3)
    information = -numerical_jacobian(result.model.score, at, 1e-4)
    assert_allclose(result.bse, np.sqrt(np.diag(np.linalg.inv(information))), rtol=5e-3)


def test_quadrature_is_the_integral():
    result, data = intercepts(quadrature_points=21), grouped("glm")
    first, slope, sd = result.params

    def density(b, rows):
        counts = stats.poisson.pmf(rows.y, np.exp(first + slope * rows.x + b[:, None]))
        return counts.prod(axis=1) * stats.norm.pdf(b, scale=sd)

    grid, parts = np.linspace(-4, 4, 801), [rows.to_records() for _, rows in data.groupby("id")]
    direct = sum(np.log(integrate.trapezoid(density(grid, rows), grid)) for rows in parts)
    assert result.llf == pytest.approx(direct, abs=1e-6)
    assert result.llf != pytest.approx(intercepts().llf, abs=1e-3)


def test_mixed_zeroinfl_is_the_same_model():
    data = grouped(zero=1.0)
    named = rmf.mixed_zeroinfl("y ~ x | z", data, groups="id", random_zero=True).fit()
    assert_same(named, rmf.zeroinfl("y ~ x + (1|id) | z + (1|id)", data).fit(quadrature_points=9))


@pytest.mark.parametrize("reml", [False, True])
def test_a_normal_response_gets_statsmodels_mixed_model(reml):
    result = rmf.glm("Reaction ~ Days + (Days | Subject)", SLEEP).fit(reml=reml)
    other = smf.mixedlm("Reaction ~ Days", SLEEP, groups="Subject", re_formula="Days").fit(
        reml=reml
    )
    assert result.llf == pytest.approx(other.llf, abs=1e-4)
    assert_allclose(
        result.random_effects["Subject"], list(other.random_effects.values()), atol=0.02
    )
    assert_allclose(result.fittedvalues, other.fittedvalues, rtol=1e-4)
    variances = [np.diag(own) for own in other.random_effects_cov.values()]
    assert_allclose(result.random_effects_sd["Subject"] ** 2, variances, rtol=2e-3)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("(1 + x || id)", "(1 | id) + (0 + x | id)"),
        ("(x | id)", "(1 + x | id)"),
        ("(1 | id/half)", "(1 | id) + (1 | id:half)"),
        ("(1 | id/half)", "(1 | id) + (1 | cell)"),
    ],
)
def test_two_ways_to_write_a_model(one, other):
    data = grouped("glm", slope=0.3).assign(half=lambda d: d.x > 0)
    data["cell"] = data.id.astype(str) + data.half.astype(str)
    assert_same(*(rmf.glm(f"y ~ x + {own}", data, family="poisson").fit() for own in (one, other)))


def test_without_a_bar_the_zero_part_has_no_random_terms():
    names = list(rmf.zeroinfl("y ~ x + (1 | id)", grouped()).fit().params.index)
    assert names == ["Intercept", "x", "inflate_Intercept", "inflate_x", "id_sd[Intercept]"]


def test_weights_are_repeated_rows_and_order_and_labels_do_not_matter():
    data = grouped(other=0.4, zero=1.0).assign(w=lambda d: 1 + np.arange(len(d)) % 3)
    formula = "y ~ x + (1 | id) + (1 | other) | z + (1 | id)"
    repeated = data.loc[data.index.repeat(data.w)].sample(frac=1, random_state=0)
    repeated["id"] = "site " + (100 - repeated.id).astype(str)
    weighted = rmf.zeroinfl(formula, data, freq_weights="w").fit()
    assert_same(weighted, rmf.zeroinfl(formula, repeated).fit())


def test_units_do_not_matter():
    formula = "Reaction ~ Days + (Days | Subject)"
    result = rmf.glm(formula, SLEEP).fit()
    other = rmf.glm(formula, SLEEP.assign(Reaction=SLEEP.Reaction / 1e6, Days=SLEEP.Days * 1e4))
    scales, other = np.array([1e6, 1e10, 1e6, 1e6, 1e10, 1]), other.fit()
    assert_allclose([other.params * scales, other.bse * scales], [result.params, result.bse], 2e-3)


def test_an_offset_is_a_known_coefficient():
    data = grouped("glm")
    moved = rmf.glm("y ~ x + offset(2 * x) + (1 | id)", data, family="poisson").fit()
    assert_allclose(moved.params + np.array([0, 2, 0]), intercepts().params, atol=1e-4)


@pytest.mark.parametrize(
    ("model", "formula", "family", "glmmtmb"),
    [
        ("zeroinfl", "spp + mined + (1 | site) | spp + mined", "poisson", -875.7469),
        ("hurdle", "spp * mined + (1 | site) | spp * mined", "nbinom2", -806.7501),
        ("glm", "spp + mined + (1 | site)", "compois", -826.2481),
    ],
)
def test_brooks_salamanders(model, formula, family, glmmtmb):
    model = getattr(rmf, model)(
        f"count ~ {formula}", private_data("Salamanders.csv"), family=family
    )
    assert model.fit().llf == pytest.approx(glmmtmb, abs=1e-3)


@pytest.mark.filterwarnings("ignore:.*'inflate_mined")  # without one site, it has no estimate
@pytest.mark.parametrize("method", ["ml", "robust"])
def test_salamanders_with_effects_in_both_parts_converge(method):
    formula = "count ~ mined + (1 | site) + (1 | spp) | mined + (1 | site)"
    result = rmf.zeroinfl(formula, private_data("Salamanders.csv"), family="negbin1").fit(method)
    assert result.converged
    assert result.conf_int().loc["mined[T.yes]"].max() < 0


def test_where_laplace_diverges_the_expected_information_is_near_the_integral():
    rng, group = np.random.default_rng(2), np.repeat(np.arange(30), 12)
    data = pd.DataFrame({"id": group, "x": rng.normal(size=360), "t": group % 2})
    mean = np.exp(0.3 - data.t + 0.3 * data.x + rng.normal(0, 0.6, 30)[group])
    data["y"] = rng.negative_binomial(2, 2 / (2 + mean))
    data["y"] *= rng.random(360) > special.expit(-1 + rng.normal(0, 1.2, 30)[group])
    model = rmf.zeroinfl("y ~ x + t + (1 | id) | 1 + (1 | id)", data, family="negbin")
    result = model.fit()
    exact = model.fit(quadrature_points=11, start_params=result.params)
    assert "expected information" in str(result.summary())
    assert result.llf == pytest.approx(exact.llf, abs=0.5)
    assert (abs(result.params - exact.params) / exact.bse).max() < 0.3

    problem = MixedProblem.of(model._spec.likelihood, model._spec.rows)
    marginal, at = Marginal(replace(problem.integrand(), expected=True)), np.full(7, 0.4)
    numerical = numerical_jacobian(lambda own: marginal(own).value, at, 1e-5)
    assert_allclose(marginal(at).gradient, numerical, rtol=1e-3, atol=1e-3)


def test_predictions_at_each_level():
    result, data = both_parts(), grouped(slope=0.3, other=0.4, zero=1.0, size=20)[::40]
    p, effects = result.params, result.random_effects
    eta, zeta = p.Intercept + p.x * data.x, p.inflate_Intercept + p.inflate_z * data.z
    assert_allclose(result.predict(data, level="typical"), np.exp(eta) * special.expit(-zeta))
    own, other = effects["id"].loc[data.id].to_numpy().T, effects["other"].Intercept[data.other]
    given = np.exp(eta + own[0] + own[1] * data.x + other.to_numpy())
    assert_allclose(result.predict(data, level="group"), given * special.expit(-zeta - own[2]))

    first, slope, correlation, crossed, of_zeros = p.iloc[4:]
    variance = first**2 + 2 * correlation * first * slope * data.x + (slope * data.x) ** 2
    z, weights = special.roots_hermitenorm(60)
    counted = special.expit(-zeta.to_numpy()[:, None] - of_zeros * z) @ weights / weights.sum()
    population = np.exp(eta + (variance + crossed**2) / 2) * counted
    assert_allclose(result.predict(data), population, rtol=1e-5)
    new = data.assign(id=-1, other=-1)
    assert_allclose(result.predict(new, level="group"), population, rtol=1e-5)
    partly = np.exp(eta + variance / 2 + other.to_numpy()) * counted
    assert_allclose(result.predict(data.assign(id=-1), level="group"), partly, rtol=1e-5)
    assert_allclose(result.predict(data, "prob", y_values=range(900)).sum(axis=1), 1, atol=2e-3)


def test_the_populations_errors_are_the_delta_methods():
    result, new = both_parts(), {"x": [-1, 2], "z": [0, 1]}
    slopes = numerical_jacobian(lambda at: np.array(result.model.predict(at, new)), result.params)
    errors = np.sqrt(np.diag(slopes @ result.cov_params().to_numpy() @ slopes.T))
    assert_allclose(result.get_prediction(new).se, errors, rtol=1e-3)


def test_a_groups_errors_are_those_of_hendersons_equations():
    data = datasets.load("Penicillin")
    result = rmf.glm("diameter ~ 1 + (1 | plate) + (1 | sample)", data).fit()
    _, sigma, plate, sample = result.params
    design = np.c_[np.ones(len(data)), pd.get_dummies(data[["plate", "sample"]], dtype=float)]
    prior = np.diag(np.repeat([0, plate**-2, sample**-2], [1, 24, 6]))
    covariance = np.linalg.inv(design.T @ design / sigma**2 + prior)
    known = np.sqrt(np.einsum("ij,jk,ik->i", design, covariance, design))
    ratios = result.get_prediction(level="group").se / known
    assert ratios.min() > 0.999  # they add the uncertainty of the variances
    assert ratios.max() < 1.1


def test_a_level_in_another_type_is_not_taken_for_a_new_one_in_silence():
    with pytest.warns(DataWarning, match="predicted as new groups"):
        intercepts().predict({"x": [0], "id": ["3"]}, level="group")


def test_residuals_are_given_the_effects_and_simulations_are_not():
    result, data = intercepts(), grouped("glm")
    assert_allclose(result.resid, data.y - result.predict(level="group"))
    assert 0.7 < result.resid_pearson.var() < 1.1
    draws = result.simulate(2000)
    assert_allclose(draws.mean(axis=1), result.predict(), rtol=0.08)
    mean, (first, second) = result.predict().to_numpy(), np.flatnonzero(data.id == 0)[:2]
    expected = mean[first] * mean[second] * np.expm1(result.params.iloc[-1] ** 2)
    assert np.cov(draws.iloc[[first, second]])[0, 1] == pytest.approx(expected, rel=0.3)


def test_the_summary_keeps_intervals_in_range_and_the_plot_has_every_level():
    result = both_parts()
    limits = result.conf_int(1e-6)
    assert (limits.filter(like="_sd", axis=0) > 0).all(axis=None)
    assert (limits.filter(like="_corr", axis=0).abs() < 1).all(axis=None)
    assert str(result.summary()).count("Random effects:") == 1
    axes = result.plot_random_effects("id").axes
    assert [ax.get_title() for ax in axes] == ["Intercept", "x", "inflate_Intercept"]
    assert len(axes[0].get_yticklabels()) == 30


@pytest.mark.parametrize(
    ("small", "large", "dfs"),
    [
        ("1", "(1 | id)", (0, 1)),
        ("(1 | id)", "(x | id)", (1, 2)),
        ("(x || id)", "(x | id)", (1, 1)),
    ],
)
def test_likelihood_ratios_have_the_boundarys_distribution(small, large, dfs):
    data = grouped("glm", sd=0.15, slope=0.12, seed=1)
    one, other = (rmf.glm(f"y ~ x + {own}", data, family="poisson").fit() for own in (small, large))
    test, statistic = other.compare_lr_test(one), 2 * (other.llf - one.llf)
    tails = [stats.chi2.sf(statistic, df) if df else 0 for df in dfs]
    assert test.pvalue == pytest.approx(np.mean(tails))


def test_reml_fits_with_other_means_are_not_compared():
    one, other = (rmf.glm(f"Reaction ~ {x} + (1 | Subject)", SLEEP) for x in ("1", "Days"))
    with pytest.raises(ValueError, match="without reml=True"):
        other.fit(reml=True).compare_lr_test(one.fit(reml=True))


@pytest.mark.parametrize("kind", ["parametric", "cases"])
def test_the_bootstrap_and_the_sandwich_agree_with_the_errors(kind):
    result = intercepts()
    assert_allclose(result.bootstrap(40, kind=kind).params.std(), result.bse, rtol=0.4)
    assert_allclose(intercepts(cov_type="HC0").bse, result.bse, rtol=0.3)


def test_saved_fits_load_whole():
    result, new = both_parts(), {"x": [0, 1], "z": [0, 1], "id": [3, 77], "other": [1, 2]}
    light = pickle.loads(pickle.dumps(result))
    light.remove_data()
    for loaded in (light, robustmix.load(DATA / "mixed_format_6.pickle")):
        assert_allclose(loaded.random_effects["id"], result.random_effects["id"], atol=1e-3)
        frames = (
            fit.get_prediction(new, level="group").summary_frame() for fit in (loaded, result)
        )
        assert_allclose(*frames, rtol=2e-3)
    assert str(light.summary()) == str(result.summary())


def test_a_variance_of_zero_gives_the_simpler_model():
    data = grouped("glm").assign(copy=0)
    data = pd.concat([data, data.assign(copy=1), data.assign(copy=2)])
    with pytest.warns(BoundaryWarning, match=r"copy_sd.* is 0.*'y ~ x \+ \(1 \| id\)'") as seen:
        result = rmf.glm("y ~ x + (1 | copy) + (1 | id)", data, family="poisson").fit()
    simpler = rmf.glm("y ~ x + (1 | id)", data, family="poisson").fit()
    assert len(seen) == 1
    assert result.llf == pytest.approx(simpler.llf)
    assert list(result.bse.index[np.isinf(result.bse)]) == ["copy_sd[Intercept]"]
    assert_allclose(result.bse[simpler.bse.index], simpler.bse, rtol=2e-3)


def test_a_correlation_of_one_is_named():
    effects = np.repeat(np.random.default_rng(0).normal(size=20), 4)
    data = pd.DataFrame({"id": np.repeat(range(20), 4), "x": np.tile([0, 1, 2, 3], 20)})
    data["y"] = effects * (1 + data.x) + np.tile([1, -1, -1, 1], 20)
    with pytest.warns(BoundaryWarning, match=r"id_corr\[Intercept,x\]' is 1.*\(x \|\| id\)"):
        result = rmf.glm("y ~ x + (x | id)", data).fit()
    assert result.converged
    assert np.isfinite(result.bse[:3]).all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + (1 | one)", {}, "'one' has one level"),
        ("y ~ C(id) + (1 | id)", {}, "already give each level of 'id'"),
        ("y ~ x + (1 | id) + (1 | twin)", {}, r"cannot be told from \(1 \| id\)"),
        ("y ~ x + (1 | row)", {"family": "gaussian"}, "rows' own noise"),
        ("I(y > 3) ~ x + (1 | row)", {"family": "binomial"}, "rows' own noise"),
        ("y ~ x + (odd | id)", {}, "varies within the levels of 'id'"),
        ("y ~ x + (1 | idd)", {}, "Did you mean 'id'"),
        ("y ~ x + (1 | id)", {"family": "quasipoisson"}, "A random term"),
        ("y ~ x + (1 | id)", {"sample_weights": "n"}, "sample_weights cannot go"),
        ("y ~ x + (1 | id)", {"family": "negbin", "dispersion": "(1 | id)"}, "dispersion"),
        ("y ~ x + x:(1 | id)", {}, "terms of their own"),
    ],
)
def test_refusals(formula, options, message):
    data = grouped("glm").assign(one=1, twin=lambda d: -d.id, odd=lambda d: d.id % 2)
    with pytest.raises(ValueError, match=message):
        rmf.glm(formula, data.assign(row=data.index), **{"family": "poisson", **options})


def test_a_crossing_that_is_too_large_is_refused():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(6000, size=(30_000, 3)), columns=["y", "a", "b"])
    with pytest.raises(ValueError, match="the limit is 5,000"):
        rmf.glm("y ~ (1 | a) + (1 | b)", data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quadrature_points": 5}, "Quadrature is for one grouping"),
        ({"method": "mchd"}, "not available with random effects"),
        ({"cov_type": "HC0"}, "crossed"),
    ],
)
def test_options_that_cannot_work(options, message):
    with pytest.raises(ValueError, match=message):
        both_parts().model.fit(**options)


def test_any_text_gives_a_model_or_a_clear_error():
    rng, data, made = np.random.default_rng(0), grouped()[:120], 0
    pieces = ["(1 | id)", "(x || id)", "(0 + x | other)", "(1 | id/other)", "x", "1", "0"] * 3
    pieces += ["(", ")", "|", "(|)", "(1 |)", "(| id)", "(0 | id)", "(1 | 2)", "((1 | id))", "."]
    pieces += ["(1 | id | other)", "(1 | id + other)", "(1 + (1 | id) | other)", "(offset(x) | id)"]
    for _ in range(300):
        terms, joints = rng.choice(pieces, 3), rng.choice(list("++++++|-*:"), 2)
        formula = "y ~ {0} {3} {1} {4} {2}".format(*terms, *joints)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DataWarning)
                made += len(rmf.zeroinfl(formula, data).endog) == 120
        except ValueError as error:
            assert str(error).endswith((".", "?")), formula
    assert made > 10


def test_a_rough_laplace_and_an_endless_variance_are_reported():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(400), 2)
    y = rng.binomial(1, special.expit(rng.normal(0, 2, 400)[group]))
    with pytest.warns(MisfitWarning, match="Laplace's method is too rough"):
        rmf.glm("y ~ (1 | id)", {"y": y, "id": group}, family="binomial").fit()
    with pytest.warns(MisfitWarning) as seen:
        rmf.glm("I(id % 2) ~ (1 | id)", grouped(), family="binomial").fit()
    assert any("levels of 'id' differ so much" in str(own.message) for own in seen)


def test_the_qq_plot_is_normal_however_small_the_groups():
    result = rmf.glm("y ~ x + (1 | id)", grouped("glm", "gaussian", groups=500, size=2)).fit()
    points = max((own.get_offsets() for own in result.plot_qq().axes[0].collections), key=len)
    assert result.resid_quantile().std() < 0.85
    assert points[:, 1].std() == pytest.approx(1, abs=0.05)
