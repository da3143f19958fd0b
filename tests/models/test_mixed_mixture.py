import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import robustmix.formula.api as rmf
from robustmix import BoundaryWarning, MixedLMMixture, datasets
from robustmix.estimators.estimate import Control
from tests.samples import numerical_jacobian, private_data


def growth(subjects=80, df=4, seed=0):
    """Unbalanced, unsorted subjects with text labels, some of one row."""
    rng = np.random.default_rng(seed)
    of_row = rng.permutation(np.repeat(np.arange(subjects), rng.integers(1, 9, subjects)))
    z, time = rng.normal(size=subjects), rng.uniform(0, 4, len(of_row))
    upper = rng.random(subjects) < special.expit(z)
    effects = rng.multivariate_normal([0, 0], [[1, 0.1], [0.1, 0.2]], subjects)[of_row]
    errors = effects[:, 0] + effects[:, 1] * time + rng.normal(0, 0.6, len(of_row))
    errors *= np.sqrt(df / rng.chisquare(df, subjects))[of_row]
    y = np.where(upper[of_row], 6 + 2 * time, 1 - 0.5 * time) + errors
    labels = [f"s{i:02}" for i in of_row]
    return pd.DataFrame(
        {"y": y, "time": time, "z": z[of_row], "id": labels, "upper": upper[of_row]}
    )


def model(data, formula="y ~ time | z", **options):
    return rmf.mixedlm_mixture(formula, data, groups="id", re_formula="time", **options)


@pytest.fixture(scope="module")
def data():
    return growth()


@pytest.fixture(scope="module")
def result(data):
    return model(data).fit("t")


def dense(rows, params, j):
    """Return component j's design, random effects' scale, and a subject's mean and scale."""
    own = params.filter(like=f"comp{j}_").to_numpy()
    x, psi = np.column_stack([np.ones(len(rows)), rows.time]), own[[2, 3, 3, 4]].reshape(2, 2)
    return x, psi, x @ own[:2], x @ psi @ x.T + own[5] ** 2 * np.eye(len(rows))


def test_densities_posteriors_and_effects_match_dense_matrices(data, result):
    params, total = result.params, 0.0
    for label, rows in data.groupby("id"):
        second = special.expit(params.mix2_Intercept + params.mix2_z * rows.z.iloc[0])
        parts = [dense(rows, params, j) for j in (1, 2)]
        joint = np.array([1 - second, second]) * [
            stats.multivariate_t.pdf(rows.y, mean, scale, params.df) for _, _, mean, scale in parts
        ]
        total += np.log(joint.sum())
        assert_allclose(result.posterior.loc[label], joint / joint.sum(), atol=1e-9)
        x, psi, mean, scale = parts[joint.argmax()]
        effects = psi @ x.T @ np.linalg.solve(scale, rows.y - mean)
        assert_allclose(result.random_effects.loc[label], effects, atol=1e-8)
        if joint.max() > (1 - 1e-6) * joint.sum():
            distance = (rows.y - mean) @ np.linalg.solve(scale, rows.y - mean)
            weight = (params.df + len(rows)) / (params.df + distance)
            assert result.group_weights[label] == pytest.approx(weight, rel=1e-4)
            assert_allclose(result.predict(rows, level="group"), mean + x @ effects, atol=1e-4)
    assert_allclose([result.llf, model(data).loglike(params)], total)
    assert ((result.classify() == 2) == data.groupby("id").upper.first()).mean() > 0.95
    assert result.group_weights.mean() == pytest.approx(1)


@pytest.mark.parametrize("options", [{"method": "ml"}, {"df": "separate"}, {"df": 5}])
def test_derivatives_are_exact(data, options):
    fitted = model(data).fit(**{"method": "t", **options})
    own, at = fitted.model, fitted.params.to_numpy() * 1.03
    assert_allclose(own.score_obs(at), numerical_jacobian(own.loglikeobs, at), atol=1e-5)
    assert_allclose(own.hessian(at), numerical_jacobian(own.score, at), atol=1e-4, rtol=1e-5)
    assert_allclose(
        fitted.cov_params(), np.linalg.inv(own.information(fitted.params)), atol=1e-4, rtol=1e-3
    )
    spec = own._spec
    working = spec.methods["t"].fit(spec.likelihood, spec.rows, Control(at, 0, diagnose=False))
    totals, point = working.equations.evaluate, working.solution.params
    numerical = numerical_jacobian(lambda p: totals(p).gradient, point)
    assert_allclose(-totals(point).information, numerical, atol=1e-5)


def test_seeds_units_and_weights_do_not_matter(data, result):
    other = model(data.assign(y=1e4 * data.y + 1e7, time=data.time / 100 + 20)[::-1]).fit(
        "robust", seed=3
    )
    assert other.llf == pytest.approx(result.llf - len(data) * np.log(1e4), abs=1e-5)
    assert other.bse.comp2_time == pytest.approx(1e6 * result.bse.comp2_time, rel=1e-4)
    copies = 1 + (data.index % 5 == 0)
    weighted = model(data, freq_weights=copies).fit("t", cov_type="HC0")
    repeated = model(data.loc[data.index.repeat(copies)]).fit("t", cov_type="HC0")
    assert_allclose([weighted.params, weighted.bse], [repeated.params, repeated.bse], rtol=1e-4)


def test_one_wild_value_hardly_moves_the_t_fit(data, result):
    spoiled = data.assign(y=data.y.mask(data.index == 0, 1e9))
    robust = model(spoiled).fit("t", df=4)
    assert_allclose((robust.params[:4] - result.params[:4]) / result.bse[:4], 0, atol=0.6)
    assert robust.group_weights.idxmin() == data.id[0]
    assert 0 in robust.outliers().index


def test_the_profile_peaks_at_the_estimate(result):
    profile = result.df_profile([2, result.params.df, 30, np.inf])
    assert profile.idxmax() == result.params.df
    assert profile.max() == pytest.approx(result.llf)
    assert result.plot_df_profile([2, 4, 8]).axes[0].get_xscale() == "log"


def test_simulated_rows_have_the_predicted_distribution(data):
    fitted = model(data).fit("t", df=10)
    draws = fitted.simulate(400)
    assert_allclose((draws.mean(axis=1) - fitted.fittedvalues).mean(), 0, atol=0.1)
    assert draws.var(axis=1).mean() == pytest.approx(fitted.predict(which="var").mean(), rel=0.03)
    limits = fitted.get_prediction().conf_int(0.2, obs=True)
    assert ((limits[:, 0] < draws.T) & (limits[:, 1] > draws.T)).mean(axis=None) == pytest.approx(
        0.8, abs=0.02
    )


def test_a_predicted_variance_has_its_delta_method_error(data, result):
    new = data[:3]
    slopes = numerical_jacobian(
        lambda p: result.model.predict(p, new, which="var").to_numpy(), result.params
    )
    expected = np.sqrt(np.diag(slopes @ result.cov_params() @ slopes.T))
    assert_allclose(result.get_prediction(new, "var").se, expected, rtol=1e-4)


def test_bootstrap_plots_and_saving(data, result):
    draws = result.bootstrap(30, "cases")
    assert_allclose(draws.bse[:4], result.bse[:4], rtol=0.5)
    assert len(result.plot_trajectories().axes[0].lines) == 82
    loaded = pickle.loads(pickle.dumps(result))
    loaded.remove_data()
    assert str(loaded.summary()) == str(result.summary())
    assert_allclose(loaded.predict(data, level="group"), result.predict(level="group"))
    with pytest.raises(ValueError, match="'nobody', which the model was not fitted to"):
        loaded.predict(data.assign(id="nobody"), level="group")


def test_arrays(data, result):
    x = np.column_stack([np.ones(len(data)), data.time])
    mixing = np.column_stack([np.ones(len(data)), data.z])
    fitted = MixedLMMixture(data.y.to_numpy(), x, mixing, groups=data.id.to_numpy(), exog_re=x).fit(
        "t"
    )
    assert_allclose(fitted.params, result.params, atol=1e-5)
    own = fitted.predict(x, exog_infl=mixing, exog_re=x, groups=data.id.to_numpy(), level="group")
    assert_allclose(own, result.predict(level="group"), atol=1e-5)


def test_boundaries_are_named():
    rng = np.random.default_rng(0)
    noise = rng.uniform(-1, 1, (40, 5))
    flat = pd.DataFrame(
        {"y": (noise - noise.mean(axis=1, keepdims=True)).ravel(), "id": np.arange(200) // 5}
    )
    with pytest.warns(BoundaryWarning, match="singular covariance.*'df' is at its limit"):
        fitted = rmf.mixedlm_mixture("y ~ 1", flat, 1, groups="id").fit("t")
    assert fitted.bse.comp1_Intercept == pytest.approx(flat.y.std(ddof=0) / np.sqrt(200), rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs groups="),
        ({"groups": np.arange(180)}, "cannot be told from the errors"),
        ({"groups": np.zeros(180)}, "has one group"),
        ({"groups": "Subject", "re_formula": "Days + I(2 * Days)"}, "collinear"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        rmf.mixedlm_mixture("Reaction ~ Days", datasets.load("sleepstudy"), **options)


@pytest.mark.filterwarnings("ignore::robustmix.BoundaryWarning")
def test_outlying_girls_lower_the_degrees_of_freedom():
    lungs = private_data("fev1.csv").groupby("id").filter(lambda rows: len(rows) > 1)

    def fit(girls, method, **options):
        shift = lungs.id.isin(girls) & (lungs.groupby("id").cumcount() % 2 == 0)
        spoiled = lungs.assign(logfev1=lungs.logfev1 + shift)
        own = rmf.mixedlm_mixture("logfev1 ~ age", spoiled, 3, groups="id", re_formula="age")
        return own.fit(method, **options).params

    clean = fit([], "t", n_starts=4)
    one, two = (fit(girls, "t", start_params={**clean, "df": 20}) for girls in ([1], [1, 2]))
    assert clean.df > one.df > two.df
    normal = fit([], "ml", start_params=clean)
    moved = fit([1, 2], "ml", start_params=normal)
    assert (two - clean)[clean.index[:6]].abs().max() < (moved - normal)[:6].abs().max()
