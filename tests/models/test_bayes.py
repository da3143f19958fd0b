import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import robustmix.formula.api as rmf
from robustmix import ConvergenceWarning
from tests.samples import build, numerical_jacobian, sample

pytestmark = pytest.mark.xdist_group("jax")
SHORT = {"chains": 2, "draws": 500, "warmup": 200}


@pytest.fixture(scope="module")
def data():
    return sample("zeroinfl", "negbin", 400).assign(w=lambda d: 1 + d.n % 2)


def weighted(data):
    return build("zeroinfl", "negbin", data, exposure="n", freq_weights="w")


@pytest.fixture(scope="module")
def result(data):
    return weighted(data).fit("bayes", **SHORT)


def assert_same_likelihood(result):
    history = result.history[::100]
    own = [result.model.loglike(params) for _, params in history.iterrows()]
    assert_allclose(history.loglike, own, rtol=1e-10)


def test_the_posterior_is_near_the_likelihood(result):
    assert_same_likelihood(result)
    ml = result.model.fit()
    assert_allclose((result.params - ml.params) / ml.bse, 0, atol=0.5)
    assert_allclose(result.bse, ml.bse, rtol=0.15)
    assert_allclose(result.conf_int(0.1), result.draws.quantile([0.05, 0.95]).T)
    assert all(word in str(result.summary()) for word in ("R-hat", "ESS", "half-normal(1)"))
    effects = [fit.get_margeff() for fit in (result, ml)]
    assert_allclose(effects[0].margeff_se, effects[1].margeff_se, rtol=0.25)


def test_the_posterior_matches_a_grid_where_the_prior_matters():
    y, trials = np.array([0, 0, 0, 1, 0, 3, 2, 0]), 6
    model = rmf.zeroinfl(
        "cbind(y, n - y) ~ 1", {"y": y, "n": trials}, family="binomial", zero_link="probit"
    )
    result = model.fit("bayes", prior_sd=1, chains=2, draws=3000, warmup=200)
    assert_same_likelihood(result)
    a, b = np.meshgrid(*[np.linspace(-6, 6, 201)] * 2)
    pi = special.ndtr(b)
    density = np.exp(-(a**2 + b**2) / 2) * np.prod(
        [pi * (one == 0) + (1 - pi) * stats.binom.pmf(one, trials, special.expit(a)) for one in y],
        0,
    )
    means = [np.average(grid, weights=density) for grid in (a, b)]
    assert_allclose(result.params, means, atol=0.06)
    assert result.bse.iloc[1] == pytest.approx(
        np.average((b - means[1]) ** 2, weights=density) ** 0.5, rel=0.06
    )


def test_default_priors_ignore_units_and_others_can_be_set(data, result):
    rescaled = weighted(data.assign(x=1e4 * data.x + 1e6, n=data.n / 365)).fit("bayes", **SHORT)
    assert rescaled.params.x * 1e4 == pytest.approx(result.params.x, abs=0.2 * result.bse.x)
    tight = result.model.fit("bayes", prior_sd={"x": 1e-3}, **SHORT)
    assert tight.bse.x == pytest.approx(1e-3, rel=0.15)
    assert result.model.fit("bayes", **SHORT).draws.equals(result.draws)


def test_poor_mixing_and_divergences_get_warnings(result):
    with pytest.warns(ConvergenceWarning) as seen:
        poor = result.model.fit("bayes", target_accept=0.01, **SHORT)
    assert ["mixed poorly" in str(seen[0].message), "diverged" in str(seen[1].message)] == [
        True
    ] * 2
    assert not poor.converged


def test_predictions_average_the_draws_and_survive_saving(data, result):
    loaded, new = pickle.loads(pickle.dumps(result)), data[:3]
    loaded.remove_data()
    each = np.array(
        [special.expit(result.draws.inflate_Intercept + result.draws.inflate_z * z) for z in new.z]
    )
    assert_allclose(loaded.predict(new, "prob-inflate"), each.mean(axis=1))
    assert_allclose(
        loaded.get_prediction(new, "prob-inflate").conf_int(),
        np.quantile(each, [0.025, 0.975], 1).T,
    )
    assert str(loaded.summary()) == str(result.summary())
    assert result.simulate(50).mean(axis=None) == pytest.approx(
        result.fittedvalues.mean(), rel=0.05
    )
    with pytest.raises(ValueError, match="Use its draws"):
        result.bootstrap()


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_leave_one_out_agrees_with_aic(result):
    import arviz

    assert arviz.loo(result.to_arviz())["elpd_loo"] == pytest.approx(
        -result.model.fit().aic / 2, abs=2
    )


def areal():
    """A chain of 29 areas and an island, of which the first has no count."""
    rng = np.random.default_rng(0)
    area, truth = np.repeat(np.arange(30), 6), 0.6 * np.sin(np.arange(30) / 3)
    x = rng.normal(size=len(area))
    y = rng.poisson(np.exp(1.5 + 0.3 * x + truth[area])) * (rng.random(len(x)) > 0.25)
    data = pd.DataFrame({"y": np.where(area == 0, np.nan, y), "x": x, "area": area + 100})
    pairs = [(a, a + 1) for a in range(100, 128)]
    return data, pairs + [pair[::-1] for pair in pairs], truth


def test_area_effects_follow_the_truth():
    data, pairs, truth = areal()
    result = rmf.spatial_zeroinfl("y ~ x | 1", data, area="area", neighbours=pairs).fit(**SHORT)
    effects = result.area_effects()
    assert np.corrcoef(effects["mean"], truth)[0, 1] > 0.85
    assert effects.sd[100] > 1.5 * effects.sd[105]
    assert result.params.rho > 0.7
    assert result.params.x == pytest.approx(0.3, abs=2.5 * result.bse.x)
    loaded = pickle.loads(pickle.dumps(result))
    linear = result.params.Intercept + result.params.x * data.x + data.area.map(effects["mean"])
    assert_allclose(loaded.predict(data, "linear"), linear)
    draws = result._state.details["draws"]
    spec = result._spec
    assert result.history.loglike[0] == pytest.approx(spec.likelihood.total(draws[0, 0], spec.rows))


def test_the_zero_part_has_area_effects_too():
    rng, area = np.random.default_rng(0), np.repeat(np.arange(20), 40)
    truth, pairs = 1.5 * np.sin(np.arange(20) / 2), np.eye(20, k=1) + np.eye(20, k=-1)
    data = {"y": rng.poisson(4, 800) * (rng.logistic(size=800) > truth[area]), "area": area}
    model = rmf.spatial_zeroinfl("y ~ 1", data, area="area", neighbours=pairs, random_zero=True)
    result = pickle.loads(pickle.dumps(model.fit(chains=1, draws=700, warmup=200)))
    assert np.corrcoef(result.area_effects(part="inflate")["mean"], truth)[0, 1] > 0.9
    assert result.area_effects()["mean"].std() < 0.05
    predicted = result.predict({"area": range(20)}, "prob-inflate")
    assert_allclose(predicted, special.expit(truth), atol=0.17)
    assert result.to_arviz(False).posterior["inflate_area_effect"].shape == (1, 700, 20)


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ 1 | x", {"random_zero": True}), ("y ~ 1", {"zero_inflated": False, "family": "negbin"})],
)
def test_the_samplers_density_is_the_autoregressions(formula, options):
    import jax

    from robustmix.estimators.bayes import nuts

    data, pairs, _ = areal()
    model, seen = rmf.spatial_zeroinfl(formula, data, area="area", neighbours=pairs, **options), {}

    def keep(kind, given, starts, *rest):
        seen.update(kind=kind, data=given, points=starts)
        raise InterruptedError

    with pytest.MonkeyPatch.context() as patch, pytest.raises(InterruptedError):
        patch.setattr(nuts, "sample", keep)
        model.fit(chains=3)
    neighbours = np.zeros((30, 30))
    neighbours[*(np.array(pairs) - 100).T] = 1
    degrees, given, gaps = np.diag(neighbours.sum(axis=1).clip(1)), seen["data"], []
    with jax.enable_x64():
        evaluate = jax.jit(lambda point: nuts._posterior(seen["kind"], given, point))

        def everything(point):
            return np.concatenate(evaluate(point)[1][:2])

        for point in seen["points"]:
            value, (params, spatial, loglike) = jax.tree.map(np.asarray, evaluate(point))
            pairs, effects = np.split(spatial, [len(spatial) // 16])
            prior = 0.0
            if "family" in options:  # sqrt(alpha) is half-normal
                prior, rows = (params[-1] - np.exp(params[-1])) / 2, data.dropna()
                mean = np.exp(params[0] + effects[rows.area - 100])
                size = np.exp(-params[-1])
                expected = stats.nbinom.logpmf(rows.y, size, size / (size + mean)).sum()
                assert loglike == pytest.approx(expected)  # though repeated rows were merged
            for (sd, rho), own in zip(pairs.reshape(-1, 2), effects.reshape(-1, 30), strict=True):
                covariance = sd**2 * np.linalg.inv(degrees - rho * neighbours)
                prior += stats.multivariate_normal.logpdf(own, cov=covariance) - sd**2 / 2
            prior -= ((given["prior_matrix"] @ params - given["prior_centre"]) ** 2).sum() / 2
            volume = np.linalg.slogdet(numerical_jacobian(everything, point))[1]
            gaps.append(value - loglike - prior - volume)
    assert np.ptp(gaps) < 1e-5


def test_every_form_of_neighbours_reads_alike():
    data, pairs, _ = areal()
    labels = range(100, 130)
    matrix = pd.DataFrame(
        [[1 * ((a, b) in pairs) for b in labels] for a in labels], labels, map(str, labels)
    )
    by_area = {a: [second for first, second in pairs if first == a] for a in labels}
    forms = [pd.DataFrame(pairs), matrix[::-1], matrix.to_numpy(), by_area]
    for form in forms:
        read = rmf.spatial_zeroinfl("y ~ x", data, area="area", neighbours=form)._spec.options[
            "pairs"
        ]
        assert set(map(tuple, read + 100)) == set(pairs)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda pairs: pairs[1:], "not symmetric in 1 pair: it has 100 as a neighbour of 101"),
        (lambda pairs: [*pairs, (100, 999), (999, 100)], "1 unknown area.*999"),
        (lambda pairs: [*pairs, (100, 100)], "its own neighbour"),
        (lambda pairs: np.ones((4, 4)), "has 4 rows"),
        (lambda pairs: [], "no pairs"),
    ],
)
def test_bad_neighbours(spoil, message):
    data, pairs, _ = areal()
    with pytest.raises(ValueError, match=message):
        rmf.spatial_zeroinfl("y ~ x", data, area="area", neighbours=spoil(pairs))


def test_without_the_extra_a_fit_says_what_to_install():
    code = (
        "import sys; sys.modules['jax'] = sys.modules['numpyro'] = sys.modules['dask'] = None\n"
        "import robustmix; robustmix.ZeroInflated([0, 0, 3, 4]).fit('bayes')"
    )
    failed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install 'robustmix[bayes]'" in failed.stderr.splitlines()[-1]
