import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, optimize, special

import robustmix
import robustmix.formula.api as rmf
from robustmix import DataWarning, MisfitWarning, datasets
from tests.samples import DATA, draw

MGCV = json.loads((DATA / "penalised.json").read_text())["mgcv"]
GRID = pd.DataFrame({"x": np.linspace(0.05, 0.95, 19), "z": 0.5, "g": "a", "n": 30, "id": 0})


def wave(x):
    return 1.5 + 0.7 * np.sin(2 * np.pi * x)


def curved(model="glm", family="poisson", n=400, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"x": rng.random(n), "z": rng.random(n), "g": rng.choice(list("ab"), n), "n": 30}
    )
    y = draw(family, wave(data.x.to_numpy()), data.n.to_numpy(), rng)
    is_kept = rng.random(n) > special.expit(-2 + 12 * (data.z - 0.5) ** 2)
    return data.assign(y=y * (is_kept | (model == "glm")), id=np.arange(n) % 20)


def spoiled(data):
    return data.assign(y=data.y.mask(data.index % 20 == 0, 80))


def curve(result, **columns):
    return result.predict(GRID.assign(**columns), which="linear").to_numpy()


@pytest.fixture(scope="module")
def result():
    return rmf.zeroinfl("y ~ g + s(x) | s(z)", spoiled(curved("zeroinfl"))).fit("robust")


@pytest.mark.filterwarnings("ignore:The basis of")
@pytest.mark.parametrize("entry", MGCV, ids=lambda entry: entry["formula"])
def test_curves_equal_those_of_mgcv(entry):
    data = datasets.load(entry["data"])
    fit = rmf.glm(entry["formula"], data, family=entry["family"]).fit(reml=True)
    found = fit.get_prediction(data.iloc[entry["rows"]], which="linear")
    assert np.abs((found.predicted - entry["linear"]) / entry["se"]).max() < 0.03
    assert_allclose(fit.smooths.edf, entry["edf"], atol=0.1)
    assert (0.98 * np.array(entry["se"]) < found.se).all()
    assert (found.se < 1.02 * np.array(entry["unconditional_se"])).all()


def test_with_a_knot_at_every_value_it_is_the_smoothing_spline():
    x = np.linspace(0, 1, 25)
    y = wave(x) + np.random.default_rng(0).normal(0, 0.1, (2, 25))
    fit = rmf.glm("y ~ s(x, k=25)", {"x": np.tile(x, 2), "y": y.ravel()}).fit()

    def trace(log_penalty):
        return np.trace([splined(own, log_penalty) for own in np.eye(25)])

    def splined(values, log_penalty):
        return interpolate.make_smoothing_spline(x, values, lam=np.exp(log_penalty))(x)

    same = optimize.brentq(lambda own: trace(own) - 1 - fit.smooths.edf.iloc[0], -15, 0, xtol=1e-5)
    assert_allclose(fit.fittedvalues[:25], splined(y.mean(axis=0), same), atol=1e-4)


@pytest.mark.parametrize(
    ("model", "family", "method"),
    [
        ("glm", "gaussian", "robust"),
        ("glm", "tweedie", "ml"),
        ("glm", "quasipoisson", "ml"),
        ("zeroinfl", "negbin", "robust"),
        ("zeroinfl", "binomial", "ml"),
        ("hurdle", "gamma", "ml"),
        ("hurdle", "poisson", "robust"),
    ],
)
def test_each_model_finds_the_curve(model, family, method):
    data = curved(model, family.removeprefix("quasi"), 800)
    response = "cbind(y, n - y)" if family == "binomial" else "y"
    formula = f"{response} ~ s(x)" + " | s(z)" * (model != "glm")
    fit = getattr(rmf, model)(formula, data, family=family).fit(method)
    found = fit.get_prediction(GRID, which="linear")
    gaps = found.predicted + 1.5 * (family == "binomial") - wave(GRID.x)
    assert fit.converged and np.abs(gaps / found.se).max() < 3.5 and found.se.max() < 0.15
    assert (fit.smooths.edf > 2).all() and (fit.smooths.p_value < 1e-3).all()


def test_outliers_bend_maximum_likelihood_and_not_the_robust_fit(result):
    clean = rmf.zeroinfl(result.model.formula, curved("zeroinfl")).fit()
    assert np.abs(curve(result) - curve(clean)).max() < 0.12
    assert set(result.outliers().index) == set(range(0, 400, 20))
    both = robustmix.compare_robust(result.model)
    assert np.abs(curve(both.ml) - curve(clean)).max() > 0.5
    assert "'s(x)'" in str(both) and "s(x)[" not in str(both)


def test_on_clean_data_the_two_curves_do_not_differ():
    both = robustmix.compare_robust(rmf.glm("y ~ s(x)", curved(), family="poisson"))
    assert both.table.p_value.notna().all() and not both.table.differs.any()


@pytest.mark.parametrize("method", ["ml", "robust"])
def test_weights_row_order_and_units_do_not_matter(method):
    data = curved(n=150).assign(w=lambda d: d.index % 3)
    used = data[data.w > 0]
    weighted = rmf.glm("y ~ s(x)", used, family="poisson", freq_weights="w").fit(method)
    rows = data.loc[data.index.repeat(data.w)].sample(frac=1, random_state=0)
    repeated = rmf.glm("y ~ s(x)", rows.assign(x=1e9 - 1e6 * rows.x), family="poisson").fit(method)
    assert_allclose(curve(weighted), curve(repeated, x=1e9 - 1e6 * GRID.x), atol=2e-3)
    assert_allclose(weighted.smooths.edf, repeated.smooths.edf, atol=0.02)


def test_a_straight_effect_gets_the_linear_fit():
    data = curved().assign(x=np.arange(400) // 2)
    data["y"] = 0.01 * data.x + np.resize([0.3, -0.3], len(data))
    smooth, line = (rmf.glm(f"y ~ {term}", data).fit() for term in ("s(x)", "x"))
    assert_allclose(smooth.fittedvalues, line.fittedvalues, atol=1e-6)
    assert smooth.aic == pytest.approx(line.aic, abs=0.01)


def test_predictions_extend_in_a_straight_line(result):
    far = result.predict(GRID[:3].assign(x=[1.0, 2.0, 3.0]), which="linear")
    assert np.diff(far, 2) == pytest.approx(0, abs=1e-9) and np.ptp(far) > 1


def test_a_cyclic_curve_joins_its_ends():
    fit = rmf.glm("y ~ s(x, cyclic=(0, 1))", curved(), family="poisson").fit()
    assert_allclose(curve(fit), wave(GRID.x), atol=0.15)
    assert_allclose(curve(fit, x=GRID.x + 3), curve(fit))
    ends = fit.predict({"x": [-1e-4, 0, 1e-4]}, which="linear")
    assert np.diff(ends, 2) == pytest.approx(0, abs=1e-6)


def test_each_level_has_its_own_curve_and_smoothness():
    data = curved(family="gaussian").assign(y=lambda d: d.y - (d.g == "b") * (wave(d.x) - d.x))
    fit = rmf.glm("y ~ g + s(x, by=g)", data).fit()
    assert_allclose(curve(fit, g="a"), wave(GRID.x), atol=0.25)
    assert_allclose(curve(fit, g="b"), GRID.x, atol=0.25)
    assert fit.smooths.edf.iloc[0] > 2 * fit.smooths.edf.iloc[1]
    with pytest.warns(DataWarning, match="Add the factor"):
        rmf.glm("y ~ s(x, by=g)", data)


def test_a_smooth_dispersion():
    data = curved(n=1000)
    deviation = np.exp(wave(data.z) - 2)
    data["y"] = np.random.default_rng(1).normal(data.x, deviation)
    fit = rmf.glm("y ~ x", data, dispersion="s(z)").fit()
    assert np.abs(np.log(fit.predict(which="dispersion") / deviation)).mean() < 0.06


@pytest.mark.parametrize("method", ["ml", "robust"])
def test_beside_random_effects(method):
    data, rng = curved(), np.random.default_rng(2)
    effects = rng.normal(0, 0.5, 20)
    data["y"] = rng.poisson(np.exp(wave(data.x) + effects[data.id]))
    data = data if method == "ml" else data.assign(y=data.y.mask(data.index % 21 == 0, 200))
    known = rmf.glm("y ~ offset(wave(x)) + (1 | id)", data, family="poisson").fit(method)
    fit = rmf.glm("y ~ s(x) + (1 | id)", data, family="poisson").fit(method)
    typical = fit.predict(GRID, which="linear", level="typical")
    assert_allclose(typical, wave(GRID.x) + effects.mean(), atol=0.15)
    assert fit.params["id_sd[Intercept]"] == pytest.approx(known.params.iloc[1], abs=0.03)


def test_few_values_reduce_the_basis_and_a_small_one_is_reported():
    data = curved()
    assert rmf.glm("y ~ s(x)", data.assign(x=(4 * data.x).astype(int))).fit().smooths.k.iloc[0] == 4
    with pytest.warns(MisfitWarning, match=r"basis of s\(x, k=3\) is too small.*Try k=9"):
        rmf.glm("y ~ s(x, k=3)", data, family="poisson").fit()


def test_a_callers_own_s_wins():
    fit = rmf.glm("y ~ s(x)", curved(), eval_env={"s": np.sin}).fit()
    assert_allclose(fit.params, rmf.glm("y ~ np.sin(x)", curved()).fit().params)


def test_what_is_shown_treats_a_curve_as_one_term(result):
    assert "s(x)[" not in str(result.summary()) and "inflate_s(z)" in str(result.summary())
    tests = result.wald_test_terms().table
    assert_allclose(tests.pvalue[result.smooths.index].astype(float), result.smooths.p_value)
    names = robustmix.plot_coefficients(result).axes[0].get_yticklabels()
    assert {own.get_text() for own in names} == {"Intercept", "g[T.b]", "inflate_Intercept"}
    assert len(result.plot_effect("z", which="prob-inflate").axes[0].collections) >= 1


def test_influence_is_the_change_from_leaving_a_row_out():
    data = curved(n=300)
    fit = rmf.glm("y ~ g + s(x)", data, family="poisson").fit("robust")
    influence = fit.influence()["g[T.b]"]
    row = influence.abs().idxmax()
    without = rmf.glm("y ~ g + s(x)", data.drop(row), family="poisson").fit("robust")
    change = fit.params["g[T.b]"] - without.params["g[T.b]"]
    assert influence[row] / 300 == pytest.approx(change, rel=0.15)
    assert fit.plot_influence().axes


@pytest.mark.parametrize("is_stored", [False, True])
def test_saved_curves_load_whole(result, is_stored):
    file = (DATA / "smooths_format_7.pickle").read_bytes() if is_stored else pickle.dumps(result)
    loaded = pickle.loads(file)
    assert_allclose(curve(loaded), curve(result), atol=1e-3)
    assert_allclose(loaded.get_prediction(GRID).se, result.get_prediction(GRID).se, rtol=1e-2)
    assert_allclose(loaded.smooths.edf, result.smooths.edf, atol=0.01)
    assert "Smooth terms" in str(loaded.summary())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ s(x, z)", "one covariate"),
        ("y ~ s(x, bs='cc')", "options k, by and cyclic"),
        ("y ~ s(g)", "column of numbers"),
        ("y ~ s(n)", "distinct values"),
        ("y ~ s(x, k=2)", "k"),
        ("y ~ s(x, cyclic=True)", "two ends"),
        ("y ~ s(x):g", "by=g"),
        ("y ~ x + s(x)", "collinear|combination"),
    ],
)
def test_bad_smooths_are_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        rmf.glm(formula, curved()).fit()


def test_what_cannot_have_a_smooth_says_so(result):
    with pytest.raises(ValueError, match="spline of fixed size"):
        rmf.mixture("y ~ s(x)", curved())
    with pytest.raises(ValueError, match="not available with smooth terms"):
        result.model.fit("mchd")
    with pytest.raises(ValueError, match="fixed knots"):
        robustmix.pool([result, result])
    with pytest.raises(ValueError, match="smooth"):
        result.model.fit_regularized()


@pytest.mark.parametrize("seed", [3, 6, 14])
def test_the_robust_curve_keeps_the_far_end_of_a_skewed_covariate(seed):
    rng = np.random.default_rng(seed)
    x = np.exp(1.5 * rng.normal(size=200))
    y = rng.poisson(np.e * np.sqrt(x) * rng.gamma(4, 0.25, 200))
    model = rmf.glm("y ~ s(x)", {"x": x, "y": y}, family="negbin")
    assert_allclose(model.fit("robust").fittedvalues, model.fit().fittedvalues, rtol=0.25)


def with_a_rare_level(seed):
    rng = np.random.default_rng(seed)
    x, _, g = rng.random(300), rng.random(300), rng.choice(list("abc"), 300, p=[0.6, 0.3, 0.1])
    rng.integers(0, 15, 300)
    y = rng.poisson(np.exp(1 + np.sin(6 * x)) * rng.gamma(3, 1 / 3, 300)) * (rng.random(300) > 0.27)
    return {"x": x, "g": g, "y": y}


@pytest.mark.parametrize("seed", [8, 12])
def test_a_rare_levels_curve_does_not_spoil_the_start(seed):
    fit = rmf.hurdle("y ~ g + s(x, by=g) | 1", with_a_rare_level(seed), family="negbin").fit()
    assert fit.converged and 0.2 < fit.params.alpha < 0.6


def test_without_a_penalty_that_curve_is_separated_and_the_dispersion_is_not_blamed():
    formula = "y ~ g * cr(x, df=4, constraints='center') | 1"
    with pytest.warns(robustmix.BoundaryWarning, match="separation"):
        fit = rmf.hurdle(formula, with_a_rare_level(12), family="negbin").fit()
    assert [own.kind for own in fit.warnings] == ["separation"]


def test_a_robust_fit_to_few_rows_allows_for_its_curves():
    model = rmf.glm("rate ~ state + s(conc, by=state)", datasets.load("Puromycin"))
    assert model.fit("robust").params.sigma == pytest.approx(model.fit().params.sigma, rel=0.15)


@pytest.mark.filterwarnings("ignore::robustmix.BoundaryWarning", "ignore::robustmix.MisfitWarning")
def test_the_determinant_does_not_drive_a_dispersion_off():
    rng = np.random.default_rng(1)
    x = rng.random(500)
    y = rng.poisson(np.exp(np.sin(6.28 * x) - 0.5))
    y *= rng.random(500) > special.expit(np.cos(5 * x) - 1)
    is_bad = rng.random(500) < 0.1
    y[is_bad] = rng.integers(50, 80, is_bad.sum())
    fit = rmf.zeroinfl("y ~ s(x) | s(x)", {"x": x, "y": y}, family="negbin").fit("robust")
    assert fit.converged and np.array_equal(fit.weights < 0.1, is_bad)
