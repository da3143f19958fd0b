"""Marginal means equal emmeans', and what changing the data and predicting gives."""

import json
import pickle
import tracemalloc
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import robustmix
import robustmix.formula.api as rmf
from robustmix import DataWarning, datasets
from tests.samples import DATA, PAIRS, build, grouped, numerical_jacobian, sample

EMMEANS = json.loads((DATA / "emmeans.json").read_text())
VISITS = "visits ~ health + region + gender + chronic + school | health + chronic + insurance"
R_FITS = {
    "ticks": ("glm", "TICKS ~ YEAR * HEIGHT + (1 | BROOD)", "grouseticks", "negbin"),
    "herds": (
        "glm",
        "cbind(incidence, size - incidence) ~ period + (1 | herd)",
        "cbpp",
        "binomial",
    ),
    "epil": ("zeroinfl", "y ~ trt + lbase + V4 + (1 | subject) | trt", "epil", "poisson"),
    "offset": ("glm", "visits ~ health * gender + chronic + offset(log(age))", "nmes", "negbin1"),
    **{
        f"{model} {family}": (model, VISITS, "nmes", family)
        for model in ("zeroinfl", "hurdle")
        for family in ("poisson", "negbin")
    },
}


@cache
def r_fit(name):
    model, formula, data, family = R_FITS[name]
    return getattr(rmf, model)(formula, datasets.load(data), family=family).fit()


@pytest.fixture(scope="module")
def data():
    return sample(n=400)


@pytest.fixture(scope="module")
def result(data):
    return rmf.zeroinfl("y ~ x * g + log(z) | z + g", data, exposure="n").fit()


@pytest.mark.parametrize("entry", EMMEANS, ids=lambda entry: f"{entry['fit']} {entry['call']}")
def test_against_emmeans(entry):
    result = r_fit(entry["fit"])
    if entry["fit"] == "hurdle negbin":  # emmeans leaves alpha's error out of the delta method
        joint = result._state.joint
        joint = replace(joint, root=joint.root * (result.params.index != "alpha")[:, None])
        result = type(result)(result.model, replace(result._state, joint=joint))
    means = result.marginal_means(**entry["call"])
    if entry["call"].get("which") == "prob-zero":  # its slope lacks the log link's derivative
        assert_allclose(means.summary_frame().estimate, entry["estimate"], rtol=1e-3)
        return
    for column in ("estimate", "std_error"):
        assert_allclose(means.summary_frame()[column], entry[column], rtol=1e-3)
    for expected in entry["contrasts"]:
        table = means.contrasts(**expected["options"])
        for column in ("estimate", "std_error"):
            assert_allclose(table[column], expected[column], rtol=1e-3)
        assert_allclose(table.p_value, expected["p_value"], rtol=1e-2, atol=1e-9)
        for column in ("conf_low", "conf_high"):
            assert_allclose((table[column] - expected[column]) / table.std_error, 0, atol=3e-3)


@pytest.mark.parametrize(
    ("model", "family", "which"),
    [*((*pair, "mean") for pair in PAIRS), ("zeroinfl", "negbin", "prob-zero")],
)
def test_a_mean_is_the_average_prediction_with_its_delta_method_error(model, family, which):
    data = sample(model, family, 150)
    result = build(model, family, data).fit()

    def means(params):
        return np.array(
            [result.model.predict(params, data.assign(g=g), which=which).mean() for g in "abc"]
        )

    found, slopes = (
        result.marginal_means("g", which=which),
        numerical_jacobian(means, result.params),
    )
    assert_allclose(found.summary_frame().estimate, means(result.params))
    assert_allclose(found.cov_params(), slopes @ result.cov_params().to_numpy() @ slopes.T, 1e-4)


@pytest.mark.parametrize("which", ["mean", "var", "prob-zero", "mean-nonzero", "linear"])
def test_values_of_several_variables(result, data, which):
    table = result.marginal_means("g", {"z": [0.2, 0.9], "n": 1}, which).summary_frame()
    assert table.index.names == ["g", "z"]
    for (g, z), estimate in table.estimate.items():
        assert estimate == pytest.approx(result.predict(data.assign(g=g, z=z, n=1), which).mean())


def test_a_balanced_grid(data):
    data = data.assign(b=1 * (data.z > 0.8), k=data.n % 3)
    result = rmf.zeroinfl("y ~ g + C(k) + I(x**2) | b", data, exposure="n").fit()
    cells = pd.MultiIndex.from_product([list("abc"), range(3), range(2)], names=list("gkb"))
    grid = cells.to_frame(index=False).assign(x=data.x.mean(), n=data.n.mean())
    expected = result.predict(grid).groupby(grid.g).mean()
    assert_allclose(result.marginal_means("g", weights="equal").summary_frame().estimate, expected)


@pytest.mark.parametrize("by_name", [True, False])
def test_an_exposure_can_be_set_beside_an_offset(data, by_name):
    options = {"exposure": "n", "offset": "z" if by_name else data.z}
    result = rmf.glm("y ~ g + offset(x / 9)", data, family="poisson", **options).fit()
    found = result.marginal_means(at={"exposure": 100}).summary_frame().estimate
    assert_allclose(found, result.predict(data, exposure=100, offset=data.z).mean())


def test_weights_equal_repeated_rows_and_order_does_not_matter(data):
    counts = 1 + data.index % 3
    repeated = data.loc[data.index.repeat(counts)].sample(frac=1, random_state=0)
    one, other = build(data=data, freq_weights=counts).fit(), build(data=repeated).fit()
    for options in ({"by": "g"}, {"by": "x"}, {"by": "g", "weights": "equal"}):
        tables = (fit.marginal_means(**options).summary_frame() for fit in (one, other))
        pd.testing.assert_frame_equal(*tables, rtol=1e-6)


def test_arrays_give_what_the_formula_does(data):
    design = data[["x", "z"]].assign(const=1.0)
    arrays = robustmix.ZeroInflated(data.y, design, design[["const", "z"]], exposure=data.n).fit()
    formula = rmf.zeroinfl("y ~ x + z | z", data, exposure="n").fit()
    for weights in ("observed", "equal"):
        tables = (f.marginal_means("z", weights=weights).summary_frame() for f in (arrays, formula))
        pd.testing.assert_frame_equal(*tables, rtol=1e-6)
    assert_allclose(arrays.get_margeff("mean").margeff, formula.get_margeff("mean").margeff, 1e-5)


def test_a_factor_of_many_levels_and_a_loaded_fit():
    data = grouped("glm", groups=60)
    result = rmf.glm("y ~ x + C(id)", data, family="poisson").fit()
    means = pickle.loads(pickle.dumps(result)).marginal_means("id", {"id": [7, 3]}).summary_frame()
    assert_allclose(means.estimate, [result.predict(data.assign(id=j)).mean() for j in (7, 3)])


def test_contrasts_agree_with_marginal_effects_and_coefficients(result, data):
    table = result.marginal_means("g").contrasts("reference", adjust="none")
    effects = result.get_margeff(dummy=True).summary_frame().filter(like="g[", axis=0)
    assert list(table.index) == ["b - a", "c - a"]
    assert_allclose(table.drop(columns="p_value"), effects.drop(columns="Pr(>|z|)"))
    fit = rmf.glm("y ~ x + C(g, Treatment('b'))", data, family="poisson").fit()
    ratios = fit.marginal_means("g").contrasts("reference", "ratio", "none")
    assert list(ratios.index) == ["a / b", "c / b"]
    assert_allclose(ratios, fit.tidy(exponentiate=True).iloc[1:3, 2:], rtol=1e-6)


def test_odds_ratios_and_back_transformed_means(data):
    fit = rmf.glm("I(y > 3) ~ g", data, family="binomial").fit()
    means, linear = fit.marginal_means("g"), fit.marginal_means("g", which="linear")
    expected = fit.tidy(exponentiate=True).iloc[1:, 2:]
    assert_allclose(means.contrasts("reference", "odds-ratio", "none"), expected, rtol=1e-6)
    assert_allclose(linear.contrasts("reference", "ratio", "none"), expected, rtol=1e-6)
    assert_allclose(linear.summary_frame(backtransform=True), means.summary_frame())


def test_tukeys_test_with_t_is_scipys_for_a_one_way_layout():
    data = sample("glm", "gaussian", 20)
    table = rmf.glm("y ~ g", data).fit(use_t=True).marginal_means("g").contrasts(adjust="tukey")
    expected, pairs = (
        stats.tukey_hsd(*(y for _, y in data.y.groupby(data.g))),
        np.triu_indices(3, 1),
    )
    assert_allclose(table.p_value, expected.pvalue[pairs], rtol=1e-6)
    assert_allclose(table.conf_low, expected.confidence_interval().low[pairs], rtol=1e-6)


def test_a_variable_outside_the_quantity_has_no_test(data):
    table = build(data=data).fit().marginal_means("g", which="prob-inflate").contrasts()
    assert_allclose(table.estimate, 0, atol=1e-15)
    assert table.p_value.isna().all()


def test_intervals_stay_in_range():
    data = pd.DataFrame({"y": [0, 0, 1, 1, 1, 1, 2, 0, 1, 1, 1, 2], "g": list("aaaaaaabbbbb")})
    result = rmf.hurdle("y ~ g", data).fit()
    assert result.marginal_means("g", which="mean-nonzero").summary_frame().conf_low.min() >= 1
    assert result.get_prediction(which="mean-nonzero").conf_int().min() >= 1
    limits = result.marginal_means("g", which="prob-zero").summary_frame(1e-6).iloc[:, 2:]
    assert 0 < limits.min(axis=None) < limits.max(axis=None) < 1


def test_a_robust_fit_leaves_out_rejected_covariates(data):
    spoiled = data.assign(x=data.x.mask(data.index < 3, 99))
    found, clean = (build(data=d).fit("robust").marginal_means("g") for d in (spoiled, data))
    assert_allclose(found.summary_frame().estimate, clean.summary_frame().estimate, rtol=0.03)


def test_random_effects_are_averaged_over_or_set_to_zero():
    data = grouped(slope=0.3)
    result = rmf.zeroinfl("y ~ x + (x | id) | z", data).fit()
    for level in ("population", "typical"):
        table = result.marginal_means("x", {"x": 1}, level=level).summary_frame()
        assert_allclose(table.estimate, result.predict(data.assign(x=1), level=level).mean())
    with pytest.raises(ValueError, match="get_prediction"):
        result.marginal_means("x", level="group")


@pytest.mark.parametrize("which", ["mean-components", "prob-components", "linear", "dispersion"])
def test_components_have_intervals_and_effects(which):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=300)})
    upper = rng.random(300) < special.expit(data.x)
    data["y"] = np.where(upper, 8 + 2 * data.x, -data.x) + rng.normal(size=300)
    result = rmf.mixture("y ~ x | x", data).fit()

    def at(params, x=0.5):
        return result.model.predict(params, {"x": [x]}, which=which).to_numpy()[0]

    slopes = numerical_jacobian(at, result.params)
    errors = np.sqrt(np.diag(slopes @ result.cov_params().to_numpy() @ slopes.T))
    prediction = result.get_prediction({"x": [0.5]}, which)
    assert_allclose(
        [prediction.predicted.iloc[0], prediction.se.iloc[0]], [at(result.params), errors], 1e-5
    )
    table = result.marginal_means(at={"x": 0.5}, which=which).summary_frame()
    assert_allclose(table, prediction.summary_frame())
    effects = result.get_margeff(atexog={"x": 0.5}, which=which)
    assert effects.names == ["comp1_x", "comp2_x"]
    expected = (at(result.params, 0.5001) - at(result.params, 0.4999)) / 2e-4
    assert_allclose(effects.margeff, expected, rtol=1e-5, atol=1e-9)
    assert len(result.plot_effect("x", which=which).axes[0].get_legend().texts) == 2


def test_bayes_means_come_from_the_draws(data):
    result = build(data=data).fit("bayes", chains=2, draws=400, warmup=300)
    means = result.marginal_means("g")
    ratios = np.exp(result.draws["g[T.b]"])
    row = means.contrasts("reference", "ratio", "none").iloc[0]
    assert_allclose(row[["estimate", "conf_low"]], [ratios.mean(), ratios.quantile(0.025)])
    assert means.summary_frame().estimate["a"] == pytest.approx(
        result.predict(data.assign(g="a")).mean()
    )


def test_the_plot_shows_the_means(result, data):
    ax = result.plot_effect("x", "g").axes[0]
    x, y = ax.lines[1].get_data()
    assert (x[0], x[-1]) == (data.x.min(), data.x.max())
    assert y[5] == pytest.approx(result.predict(data.assign(x=x[5], g="b")).mean())
    assert [text.get_text() for text in ax.get_legend().texts] == list("abc")
    ax = result.plot_effect("g", which="prob-zero").axes[0]
    expected = result.marginal_means("g", which="prob-zero").summary_frame().estimate
    assert_allclose(ax.lines[0].get_ydata(), expected)


def test_levels_keep_their_names(data):
    data = data.assign(
        g=data.g.map({"a": "_low", "b": "$5-$10", "c": "c"}), day=20200101.0 + data.n % 2
    )
    result = rmf.glm("y ~ g + day", data).fit()
    assert list(result.marginal_means("day").contrasts().index) == ["20200101 - 20200102"]
    texts = result.plot_effect("day", "g").axes[0].get_legend().texts
    assert [text.get_text() for text in texts] == ["$5-$10", "_low", "c"]


def test_the_posterior_of_a_structural_zero(result, data):
    share, mean = (result.predict(which=own) for own in ("prob-inflate", "mean-main"))
    expected = (data.y == 0) * share / (share + (1 - share) * np.exp(-mean))
    assert_allclose(result.predict(which="posterior-inflate"), expected)
    assert_allclose(result.get_prediction(data, "posterior-inflate").predicted, expected)
    with pytest.raises(ValueError, match="needs the response 'y'"):
        result.predict(data.drop(columns="y"), "posterior-inflate")
    assert_allclose(
        build("hurdle", data=data).fit().predict(which="posterior-inflate"), data.y == 0
    )


def test_a_group_shares_its_posterior_of_zeros():
    data = grouped("glm", groups=40, size=3, sd=1.0).assign(y=lambda d: d.y * (d.id > 9))
    result = rmf.mixture("y ~ 1", data, 1, family="poisson", zero_inflated=True, groups="id").fit()
    assert_allclose(result.predict(which="posterior-inflate"), result.posterior["zero"])
    with pytest.raises(ValueError, match="whole group"):
        result.get_prediction(which="posterior-inflate")


def test_a_mean_out_of_range_is_reported(data):
    result = rmf.glm("I(y + 1) ~ z", data, family="poisson", link="identity").fit()
    with pytest.warns(DataWarning, match="below 0 in 1 average"):
        result.marginal_means("z", {"z": [-1e3, 1e3]})


def test_memory_does_not_grow_with_rows_times_parameters():
    data = sample("glm", n=300_000)
    result = rmf.glm("y ~ g * (x + z + I(x**2) + I(z**2))", data, family="poisson").fit()
    tracemalloc.start()
    result.marginal_means("g")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(data) * len(result.params) * 0.75


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.marginal_means("gg"), "no variable 'gg'. Did you mean 'g'"),
        (lambda r: r.marginal_means("log(z)"), "Did you mean 'z'"),
        (lambda r: r.marginal_means("g", {"g": "bb"}), "no level 'bb'. Did you mean 'b'"),
        (lambda r: r.marginal_means("g", {"x": "high"}), "'x' takes finite numbers"),
        (lambda r: r.marginal_means("g", {"n": 0}), "'n' takes positive numbers"),
        (lambda r: r.marginal_means("g", {"z": 0}), "'log\\(z\\)' is infinite"),
        (lambda r: r.marginal_means("g", "mean"), "at must give"),
        (lambda r: r.marginal_means("g", level="typical"), "random effects"),
        (lambda r: r.marginal_means("x", {"x": range(3000)}), "the limit is 2,000"),
        (lambda r: r.marginal_means().contrasts(), "two means"),
        (lambda r: r.marginal_means("g").contrasts("reference", reference="d"), "'a', 'b', 'c'"),
        (lambda r: r.marginal_means("g").contrasts(scale="odds-ratio"), "for probabilities"),
        (lambda r: r.marginal_means("g").summary_frame(backtransform=True), "which='linear'"),
        (lambda r: r.plot_effect("x", at={"z": np.linspace(0.1, 1, 20)}), "20 lines"),
        (lambda r: r.get_margeff(atexog={"xx": 1}), "Did you mean 'x'"),
        (lambda r: r.get_margeff(atexog={0: 1}), "'Intercept', which cannot be set"),
    ],
)
def test_refusals(result, call, message):
    with pytest.raises(ValueError, match=message):
        call(result)
