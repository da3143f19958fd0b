"""The robust fit with random effects."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import robustmix.formula.api as rmf
from robustmix import BoundaryWarning, MisfitWarning, datasets
from tests.samples import WITH_TRIALS, grouped, outlying

BAD_ROWS, BAD_GROUPS = [5, 47, 90, 133, 181, 222, 260, 299], [2, 11]


def fit(data, method="robust", model="glm", terms="(1 | id)", family="poisson", **options):
    response = "cbind(y, n - y)" if family in WITH_TRIALS else "y"
    formula = f"{response} ~ x + {terms}" + " | 1" * (model != "glm")
    return getattr(rmf, model)(formula, data, family=family).fit(method, **options)


def distance(result, clean):
    return (abs(result.params - clean.params) / clean.bse).max()


def spoiled(data):
    y = data.y.where(~data.id.isin(BAD_GROUPS), data.y * 60)
    return data.assign(y=y.where(~data.index.isin(BAD_ROWS), y + 200))


@pytest.mark.parametrize(
    ("model", "family", "terms", "design"),
    [
        ("glm", "poisson", "(1 | id) + (1 | other)", {"other": 0.4}),
        ("zeroinfl", "poisson", "(1 + x | id)", {"slope": 0.3}),
        ("hurdle", "negbin", "(1 | id)", {}),
    ],
)
def test_bad_rows_and_groups_are_found(model, family, terms, design):
    data, form = grouped(model, family, **design), (model, terms, family)
    clean = fit(data[~data.id.isin(BAD_GROUPS)].drop(BAD_ROWS, errors="ignore"), "ml", *form)
    result = fit(spoiled(data), "robust", *form)
    assert result.converged
    assert distance(result, clean) < 1 < 4 < distance(fit(spoiled(data), "ml", *form), clean)
    weights = result.group_weights["id"]
    assert list(weights.index[weights < 0.1]) == BAD_GROUPS
    assert set(BAD_ROWS) <= set(result.outliers().index)
    assert "2 of id (2, 11)" in str(result.summary())


@pytest.mark.parametrize(
    "family", ["binomial", "gaussian", "gamma", "negbin1", "lognormal", "tweedie", "beta"]
)
def test_other_families_lose_little_on_clean_rows_and_resist_bad_ones(family):
    data = grouped("glm", family)
    clean = fit(data, "ml", family=family)
    assert distance(fit(data, family=family), clean) < 0.7
    bad = data.assign(y=data.y.where(~data.index.isin(BAD_ROWS), outlying(family, data.n, 900)))
    assert distance(fit(bad, family=family), clean) < 1.5


@pytest.mark.parametrize("terms", ["(1 | id)", "(x | id)"])
def test_bad_covariates_are_set_aside_and_good_ones_kept(terms):
    data = grouped("glm", slope=0.2 * (terms == "(x | id)"))
    clean = fit(data, "ml", terms=terms)
    bad = fit(data.assign(x=data.x.where(~data.index.isin(BAD_ROWS), -9)), terms=terms)
    assert distance(bad, clean) < 1
    assert set(BAD_ROWS) <= set(bad.outliers().index)
    data.loc[BAD_ROWS, ["x", "y"]] = -9, 0
    assert fit(data, terms=terms).weights[BAD_ROWS].min() > 0.5


def test_weights_are_repeated_rows_and_order_does_not_matter():
    data = spoiled(grouped("glm")).assign(w=lambda d: 1 + (d.index % 7 == 0))
    weighted = rmf.glm("y ~ x + (1 | id)", data, family="poisson", freq_weights="w").fit("robust")
    repeated = fit(data.loc[data.index.repeat(data.w)].sample(frac=1, random_state=0))
    assert_allclose([weighted.params, weighted.bse], [repeated.params, repeated.bse], rtol=2e-3)


def test_units_do_not_matter():
    data = spoiled(grouped("glm", "gaussian"))
    scaled = fit(data.assign(y=data.y * 1e5), family="gaussian")
    assert_allclose(scaled.params / 1e5, fit(data, family="gaussian").params, 2e-3)


def test_reml_raises_the_deviation_as_it_does_under_ml():
    data = grouped("glm", "gaussian")
    ml, ml_reml, robust, robust_reml = (
        fit(data, method, family="gaussian", reml=reml).params.iloc[-1]
        for method in ("ml", "robust")
        for reml in (False, True)
    )
    assert robust_reml / robust == pytest.approx(ml_reml / ml, abs=0.01)


def test_it_is_nearly_unbiased_in_a_large_clean_sample():
    data = grouped("zeroinfl", groups=2000, size=6)
    result, clean = fit(data, model="zeroinfl"), fit(data, "ml", "zeroinfl")
    assert_allclose(result.params, clean.params, atol=0.02)
    assert_allclose(result.bse, clean.bse, rtol=0.1)


def test_many_rejected_groups_are_reported():
    data = grouped("glm", sd=0.2)
    with pytest.warns(MisfitWarning, match="rejects 7 of the 30 levels of 'id'"):
        fit(data.assign(y=data.y * np.where(data.id < 7, 100, 1)), tuning=50)


def test_the_rest_of_an_analysis_works():
    data = spoiled(grouped("glm"))
    result = fit(data)
    loaded = pickle.loads(pickle.dumps(result))
    assert str(loaded.summary()) == str(result.summary())
    own = data.id == BAD_GROUPS[0]  # a rejected group is still predicted from its own rows
    predicted = loaded.get_prediction(data[own], level="group").predicted
    assert predicted.mean() == pytest.approx(data.y[own].mean(), rel=0.25)
    assert_allclose(result.bootstrap(6).params.mean(), result.params, atol=0.15)
    assert result.plot_random_effects().axes[0].get_legend() is not None


@pytest.mark.parametrize("model", ["zeroinfl", "hurdle"])
def test_effects_in_the_zero_part(model):
    data, formula = grouped(model, zero=1.2), "y ~ x + (1 | id) | z + (1 | id)"
    clean = getattr(rmf, model)(formula, data[~data.id.isin(BAD_GROUPS)]).fit()
    result = getattr(rmf, model)(formula, spoiled(data)).fit("robust")
    assert result.converged
    assert distance(result, clean) < 1


def test_overdispersion_is_not_hidden_by_the_effects():
    with pytest.warns(MisfitWarning, match="Try family='negbin'"):
        fit(datasets.load("grouseticks").set_axis(["y", "id", "x", "a", "b"], axis=1), tuning=4.685)


@pytest.mark.parametrize(
    ("family", "groups", "size", "sd", "level", "seed"),
    [
        ("binomial", 60, 15, 1, -3.5, 23),
        ("binomial", 60, 8, 3, -4, 0),
        ("binomial", 100, 10, 1, -2.5, 11),
        ("poisson", 100, 5, 1, -2.5, 14),
    ],
)
@pytest.mark.filterwarnings("ignore:Laplace's method is too rough")
def test_rare_events_do_not_collapse_the_variance(family, groups, size, sd, level, seed):
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(groups), size)
    x = rng.normal(size=len(group))
    eta = level + 0.5 * x + sd * rng.normal(size=groups)[group]
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, special.expit(eta))
    model = rmf.glm("y ~ x + (1 | id)", {"y": y, "x": x, "id": group}, family=family)
    assert distance(model.fit("robust"), model.fit()) < 0.7


def test_a_wide_population_is_not_taken_for_outliers():
    model = rmf.glm("Reaction ~ Days + (1 | Subject)", datasets.load("sleepstudy"))
    assert model.fit("robust").params.iloc[-1] == pytest.approx(36, abs=2)


def test_separation_is_reported():
    data = grouped("glm").assign(y=lambda d: d.y * (d.z < 0.8))
    with pytest.warns(BoundaryWarning, match="separation"):
        result = fit(data, terms="I(z >= 0.8) + (1 | id)")
    assert np.isinf(result.bse).sum() == 1
