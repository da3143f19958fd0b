import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import robustmix.formula.api as rmf
from robustmix import BoundaryWarning, MisfitWarning, datasets
from tests.samples import DATA, build, draw, numerical_jacobian, sample

GLMNET = json.loads((DATA / "penalised.json").read_text())["glmnet"]
TRUE = ["x0", "x1", "x2", "inflate_x3"]


def wide(rows=300, columns=20, *, inflated=True, bad=False):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x")
    y = rng.poisson(np.exp(1.2 + 0.5 * data.x0 - 0.4 * data.x1 + 0.4 * data.x2))
    y *= (rng.random(rows) > special.expit(-1 + 1.5 * data.x3)) | (not inflated)
    return data.assign(y=np.where(bad & (data.index % 20 == 0), 90, y))


@pytest.fixture(scope="module")
def result():
    return rmf.zeroinfl("y ~ .", wide(bad=True)).fit_regularized(
        "scad", method="robust", n_alphas=30
    )


@pytest.mark.parametrize("entry", GLMNET, ids=lambda entry: f"{entry['family']}-{entry['alpha']}")
def test_the_lasso_equals_glmnet(entry):
    model = rmf.glm(entry["formula"], datasets.load(entry["data"]), family=entry["family"])
    params = model.fit_regularized(alpha=entry["alpha"], n_alphas=5).params
    assert_allclose(params[list(entry["params"])], list(entry["params"].values()), atol=1e-6)


def test_gaussian_ridge_has_its_closed_form():
    data = wide(30, 50)
    x, y = data.drop(columns="y").to_numpy(), data.y.to_numpy()
    z = (x - x.mean(axis=0)) / x.std(axis=0)
    expected = np.linalg.solve(z.T @ z / 30 + 0.7 * np.eye(50), z.T @ y / 30) / x.std(axis=0)
    fit = rmf.glm("y ~ .", data).fit_regularized("ridge", 0.7, n_alphas=3)
    assert_allclose(fit.params[1:-1], expected, atol=1e-7)


@pytest.mark.parametrize("penalty", ["lasso", "ridge", "scad"])
@pytest.mark.parametrize(("model", "family"), [("zeroinfl", "negbin"), ("hurdle", "gamma")])
def test_two_part_fits_meet_their_optimality_conditions(model, family, penalty):
    data = sample(model, family).assign(u=lambda d: 50 * d.n, v=lambda d: np.sin(d.index))
    model = getattr(rmf, model)("y ~ x + z + u + v", data, family=family)
    params = model.fit_regularized(penalty, 0.04, n_alphas=5).params
    scores = numerical_jacobian(model.loglike, params, 1e-7) / len(data)
    for name, value, score in zip(params.index, params, scores, strict=True):
        column = name.split("_")[-1]
        if column not in data:
            assert abs(score) < 1e-6
            continue
        deviation = data[column].std(ddof=0)
        size = abs(value) * deviation
        slopes = {
            "lasso": 0.04,
            "ridge": 0.04 * size,
            "scad": np.clip((0.148 - size) / 2.7, 0, 0.04),
        }
        if value:
            assert score / deviation == pytest.approx(np.sign(value) * slopes[penalty], abs=1e-6)
        else:
            assert abs(score) / deviation < slopes[penalty] + 1e-6
    assert (params == 0).any() == (penalty != "ridge")


@pytest.mark.parametrize(
    ("model", "family"),
    [("glm", "tweedie"), ("zeroinfl", "binomial"), ("zeroinfl", "beta"), ("hurdle", "negbin1")],
)
def test_no_penalty_gives_maximum_likelihood(model, family):
    model = build(model, family)
    assert_allclose(model.fit_regularized(alpha=0).params, model.fit().params, atol=1e-4)


def test_a_factor_enters_whole_whatever_its_reference():
    first, second = (
        rmf.glm(f"y ~ x + {term}", sample("glm"), family="poisson").fit_regularized(
            alpha=0.1, n_alphas=20
        )
        for term in ("g", "C(g, Treatment('b'))")
    )
    assert_allclose(first.fittedvalues, second.fittedvalues, rtol=1e-6)
    assert set((first.path_params.filter(like="g[") != 0).sum(axis=1)) == {0, 2}


@pytest.mark.parametrize("method", ["ml", "robust"])
def test_weights_row_order_and_units_do_not_matter(method):
    data = wide(200, 6).assign(w=lambda d: d.index % 3)
    rows = data.loc[data.index.repeat(data.w)].sample(frac=1, random_state=0).drop(columns="w")
    models = (
        rmf.zeroinfl("y ~ .", data, freq_weights="w"),
        rmf.zeroinfl("y ~ .", rows.assign(x0=1e6 * rows.x0 + 1e7)),
    )
    weighted, repeated = (own.fit_regularized(method=method, n_alphas=15) for own in models)
    assert weighted.selected == repeated.selected
    assert weighted.params.x0 == pytest.approx(1e6 * repeated.params.x0, rel=1e-3)


def test_outliers_select_terms_for_maximum_likelihood_and_not_for_the_robust_fit(result):
    assert result.selected == TRUE
    assert set(result.outliers().index) >= set(range(0, 300, 20))
    assert len(result.model.fit_regularized("scad", n_alphas=30).selected) > 10


def test_more_columns_than_rows():
    model = rmf.glm("y ~ .", wide(100, 150, inflated=False), family="poisson")
    assert model.fit_regularized("scad", n_alphas=30).selected == TRUE[:3]
    with pytest.raises(ValueError, match="fit_regularized"):
        model.fit()


def test_the_held_out_loss_is_that_of_fits_to_the_other_rows():
    data = wide(200, 5, inflated=False).assign(x4=lambda d: d.index % 2 * 1.0)
    model = rmf.glm("y ~ x0 + x1 + x2 + x3", data, family="poisson")
    fit = model.fit_regularized(alpha="cv", folds=2, groups="x4", n_alphas=10)
    scores = [
        rmf.glm(model.formula, data[data.x4 != half], family="poisson")
        .fit_regularized(alpha=fit.alpha)
        .log_score(data[data.x4 == half])
        for half in (0, 1)
    ]
    assert fit.path.cv_loss[fit.path.chosen].item() == pytest.approx(-np.mean(scores), rel=2e-3)
    assert fit.path.cv_loss.idxmin() == fit.path.chosen.idxmax()


def test_kept_terms_and_a_penalty_for_each_part():
    model = rmf.zeroinfl("y ~ x0 + x4 | x3", wide())
    fit = model.fit_regularized(alpha={"mean": 50, "inflate": 0}, keep=["x4"])
    expected = rmf.zeroinfl("y ~ x4 | x3", wide()).fit().params
    assert_allclose(fit.params, expected.reindex(fit.params.index, fill_value=0), atol=1e-5)


def test_there_is_no_inference_until_the_refit_which_says_what_it_ignores(result):
    for name in ("bse", "pvalues", "conf_int", "aic"):
        with pytest.raises(ValueError, match="refit"):
            getattr(result, name)
    assert "P>" not in str(result.summary()) and "x9" not in str(result.summary())
    refit = result.refit()
    direct = rmf.zeroinfl("y ~ x0 + x1 + x2 | x3", wide(bad=True)).fit("robust")
    assert_allclose([refit.params, refit.bse], [direct.params, direct.bse], rtol=1e-5)
    assert "ignore the selection" in " ".join(str(refit.summary()).split())
    assert_allclose(refit.predict(wide()[:3]), direct.predict(wide()[:3]), rtol=1e-5)


def test_the_plot_names_the_selected_terms_and_the_bar_shows(result, capsys):
    assert {own.get_text() for own in result.plot_path().axes[0].get_legend().texts} == set(TRUE)
    build("glm").fit_regularized(n_alphas=5, progress=True)
    assert "5" in capsys.readouterr().err


@pytest.mark.parametrize("is_stored", [False, True])
def test_a_saved_path_loads_whole(result, is_stored):
    stored = DATA / "regularized_format_7.pickle"
    loaded = pickle.loads(stored.read_bytes() if is_stored else pickle.dumps(result))
    assert loaded.selected == TRUE and loaded.path.shape == result.path.shape
    assert_allclose(loaded.predict(wide()), result.predict(wide()), rtol=1e-3)
    assert loaded.refit().converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "laso"}, "lasso"),
        ({"alpha": -1}, "alpha"),
        ({"alpha": "aic"}, "bic"),
        ({"alpha": {"zero": 1}}, "inflate"),
        ({"method": "mchd"}, "robust"),
        ({"keep": ["xx"]}, "'x'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        build().fit_regularized(**options)


def gaussian(rows, columns, slopes, sigma):
    data = wide(rows, columns).assign(t=lambda d: 1.0 * (d.index % 8 == 1))
    noise = np.random.default_rng(1).normal(0, sigma, rows)
    return data.assign(y=data[list(slopes)] @ pd.Series(slopes) + noise)


@pytest.mark.parametrize("effect", [8, 500])
@pytest.mark.parametrize("options", [{}, {"keep": "t"}, {"alpha": "cv", "folds": 3}])
def test_a_strong_effect_is_not_taken_for_outliers(effect, options):
    data = gaussian(200, 4, {"t": effect, "x0": 0.5}, 1)
    data.loc[::40, "y"] = -1e4
    fit = rmf.glm("y ~ .", data).fit_regularized("scad", method="robust", n_alphas=20, **options)
    assert fit.params.t == pytest.approx(effect, abs=0.6) and len(fit.outliers()) == 5


def test_a_penalty_that_holds_back_a_strong_effect_says_what_was_rejected():
    model = rmf.glm("y ~ .", gaussian(200, 4, {"t": 15}, 1))
    with pytest.warns(MisfitWarning, match="largely those marked by 't'"):
        model.fit_regularized(alpha=2, method="robust")


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_robust_path_follows_a_strong_signal(family):
    data = gaussian(200, 6, {"x0": 1, "x1": 0.5}, 0.05 * (family == "gaussian"))
    if family == "poisson":
        data["y"] = np.random.default_rng(2).poisson(np.exp(6 + data.y))
    fit = rmf.glm("y ~ .", data, family=family).fit_regularized("scad", method="robust")
    assert_allclose(fit.params[["x0", "x1"]], [1, 0.5], atol=0.02)


@pytest.mark.parametrize("method", ["ml", "robust"])
def test_sigma_does_not_collapse_on_wide_data(method):
    data = gaussian(60, 150, {"x0": 2, "x1": 2, "x2": 2}, 1)
    data.loc[:5, "y"] += 50 * (method == "robust")
    assert rmf.glm("y ~ .", data).fit_regularized("scad", method=method).selected == TRUE[:3]


@pytest.mark.parametrize("value", [7, 999])
def test_a_tenth_of_a_covariate_may_be_miscoded(value):
    data = wide(400, 4, inflated=False)
    data.loc[:39, "x0"] = value
    fit = rmf.glm("y ~ .", data, family="poisson").fit_regularized(
        "scad", method="robust", n_alphas=30
    )
    assert fit.params.x0 == pytest.approx(0.5, abs=0.06) and not fit.weights[:40].any()


def test_a_far_cluster_that_follows_the_model_is_kept():
    data = wide(400, 4).assign(x0=lambda d: d.x0 + 9 * (d.index < 40))
    data["y"] = data.x0 + np.random.default_rng(1).normal(size=400)
    fit = rmf.glm("y ~ .", data).fit_regularized("scad", method="robust", n_alphas=30)
    assert fit.weights[:40].mean() > 0.8


@pytest.mark.filterwarnings("ignore:Some outliers lie so near")
@pytest.mark.parametrize("where", ["anywhere", "at one end"])
def test_outliers_do_not_hide_in_a_dispersion(where):
    data = wide(400, 6)
    is_bad = data.index < 48 if where == "anywhere" else data.x5 > 1.4
    data.loc[is_bad, "y"] = 50 + data.index[is_bad] % 20
    model = rmf.zeroinfl("y ~ . | x3", data, family="negbin")
    fit = model.fit_regularized("scad", method="robust", n_alphas=30)
    assert fit.selected == TRUE and fit.params.alpha < 0.1


@pytest.mark.parametrize(("family", "method"), [("negbin", "robust"), ("tweedie", "ml")])
def test_a_hurdle_leaves_the_boundary_of_its_empty_model(family, method):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(400, 5))).add_prefix("x")
    y = draw(family, (0.7 + 1.1 * data.x0 - 0.7 * data.x1).to_numpy(), None, rng)
    model = rmf.hurdle("y ~ . | 1", data.assign(y=y * (rng.random(400) > 0.3)), family=family)
    fit = model.fit_regularized("scad", method=method, n_alphas=12)
    assert_allclose(fit.params[:3], model.fit(method).params[:3], atol=0.1)
    with pytest.warns(BoundaryWarning, match="mean before truncation"):
        model.fit_regularized(alpha=10)
