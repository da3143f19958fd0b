"""Clones, and the tools of statsmodels, scikit-learn and marginaleffects that use them."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn import linear_model, model_selection, pipeline, preprocessing
from statsmodels.imputation import mice
from statsmodels.stats.mediation import Mediation

import robustmix
import robustmix.formula.api as rmf
from robustmix.sklearn import FormulaRegressor, log_score
from tests import test_everything
from tests.samples import build, grouped, sample


@pytest.fixture(scope="module")
def data():
    return sample().assign(t=lambda d: 1 * (d.z + d.x / 9 > 0.5))


def clones(model):
    kwds = model._get_init_kwds()
    yield type(model)(model.endog, model.exog, **kwds)
    if hasattr(model, "formula"):
        yield type(model).from_formula(data=model.data.frame, **kwds)


@pytest.mark.filterwarnings("ignore::robustmix.MisfitWarning", "ignore::robustmix.BoundaryWarning")
@pytest.mark.parametrize("name", list(test_everything.MODELS)[:-1])
def test_a_clone_is_the_same_model(name):
    model = test_everything.build(
        name, "gaussian" if name in ("nls", "mixedlm_mixture") else "negbin", "ml"
    )
    expected = model.fit().params
    for clone in clones(model):
        pd.testing.assert_series_equal(clone.fit().params, expected)


@pytest.mark.parametrize(
    "make",
    [
        lambda d: robustmix.GLM(d.y.to_numpy(), d[["n", "x"]].to_numpy(), "poisson", offset=d.z),
        lambda d: robustmix.Hurdle(d.y, d[["n", "x"]], d[["n", "z"]], freq_weights=d.n),
        lambda d: build("zeroinfl", "binomial", d),
        lambda d: build(
            "glm", "negbin", d, dispersion="z", exposure=d.n, offset=d.z, subset=d.x < 1
        ),
        lambda d: rmf.glm("I(y / n) ~ x", d, family="binomial", var_weights=d.n),
        lambda d: rmf.glm("y ~ x + (1 | g)", d, family="poisson", exposure="n"),
    ],
)
def test_a_clone_keeps_the_options(make, data):
    model = make(data)
    for clone in clones(model):
        assert_allclose(clone.fit().bse, model.fit().bse)


def test_a_clone_takes_another_response_design_or_family(data):
    model = rmf.glm("y ~ x + z", data, family="poisson")
    kwds = model._get_init_kwds()
    fewer = robustmix.GLM(data.n[:99], model.exog[:99, :2], **kwds).fit()
    assert_allclose(fewer.params, rmf.glm("n ~ x", data[:99], family="poisson").fit().params)
    wider = robustmix.GLM(model.endog, model.exog, **kwds | {"family": "negbin"}).fit()
    assert_allclose(wider.params, rmf.glm("y ~ x + z", data, family="negbin").fit().params)
    model = build(data=data)
    with pytest.raises(ValueError, match="no longer match"):
        type(model)(model.endog[::-1], model.exog[::-1], **model._get_init_kwds())
    with pytest.raises(ValueError, match="'x'"):
        type(model).from_formula(data=data.assign(x=1.0), **model._get_init_kwds()).fit()


def test_the_frame_has_the_rows_in_use(data):
    pd.testing.assert_frame_equal(build(data=data).data.frame, data)
    gap = pl.from_pandas(data.assign(x=data.x.mask(data.index == 0)))
    assert_allclose(build(data=gap).data.frame.n, data.n[1:])


def mediate(outcome, mediator, *names, **options):
    np.random.seed(0)  # noqa: NPY002 (statsmodels 0.14 draws from it)
    seed = {"rng": 0} if "rng" in Mediation.fit.__code__.co_varnames else {}
    return Mediation(outcome, mediator, *names).fit(n_rep=20, **seed, **options)


def test_mediation_equals_that_of_statsmodels_own_model(data):
    design, family = sm.add_constant(data[["t", "x"]]), sm.families.Poisson()
    for method in ("parametric", "bootstrap"):
        ours, theirs = (
            mediate(
                kind(data.y, design, family),
                sm.OLS(data.x, design.iloc[:, :2]),
                [1, 1],
                2,
                method=method,
            )
            for kind in (robustmix.GLM, sm.GLM)
        )
        assert_allclose(ours.summary(), theirs.summary(), rtol=1e-3)


def test_mediation_reaches_the_zero_part_of_a_formula():
    rng, n = np.random.default_rng(0), 3000
    data = pd.DataFrame({"t": rng.integers(2, size=n)})
    data["m"] = data.t + rng.normal(size=n)
    data["y"] = rng.poisson(4, n) * (data.m + rng.logistic(size=n) < 0.5)
    outcome = rmf.zeroinfl("y ~ t + m", data)
    fit, noise = outcome.fit(), data.m - data.t
    means = [fit.predict(data.assign(t=0, m=noise + t)).mean() for t in (0, 1)]
    for mediator in (rmf.glm("m ~ t", data), smf.ols("m ~ t", data)):
        found = mediate(outcome, mediator, "t", "m")
        assert found.ACME_ctrl.mean() == pytest.approx(means[1] - means[0], rel=0.1)


@pytest.mark.parametrize("method", ["ml", "robust"])
def test_pool_equals_mice(data, method):
    frame = data[["y", "x", "z"]].astype(float)
    frame.loc[::7, "x"] = np.nan
    np.random.seed(0)  # noqa: NPY002
    imputer = mice.MICE(
        "y ~ x | z", robustmix.ZeroInflated, mice.MICEData(frame), 1, None, {"method": method}
    )
    theirs = imputer.fit(1, 4)
    ours = robustmix.pool(imputer.results_list, use_t=False)
    for name in ("params", "bse", "pvalues", "frac_miss_info"):
        assert_allclose(getattr(ours, name), getattr(theirs, name))
    assert_allclose(ours.conf_int(), theirs.conf_int())
    assert "inflate_z" in str(theirs.summary())


def test_a_pipeline_equals_scikit_learns_poisson_regression(data):
    x, y = data[["x", "z"]].to_numpy(), data.y
    theirs = linear_model.PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-10)
    scores = [
        model_selection.cross_val_score(
            pipeline.make_pipeline(preprocessing.StandardScaler(), last),
            x,
            y,
            params={f"{type(last).__name__.lower()}__sample_weight": data.n},
            scoring="r2",
        )
        for last in (FormulaRegressor(family="poisson"), theirs)
    ]
    assert_allclose(*scores, rtol=1e-5)


def test_a_grid_search_by_log_score(data):
    steps = pipeline.Pipeline(
        [("keep", "passthrough"), ("fit", FormulaRegressor("y ~ x + g", family="poisson"))]
    )
    folds = model_selection.PredefinedSplit(data.index % 3)
    search = model_selection.GridSearchCV(
        steps, {"fit__model": ["glm", "zeroinfl"]}, scoring=log_score, cv=folds
    )
    x = data.set_axis(data.index[::-1]).drop(columns="y")
    search = pickle.loads(pickle.dumps(search.fit(x, data.y)))
    model = rmf.zeroinfl("y ~ x + g", data)
    assert_allclose(search.predict(x), model.fit().fittedvalues)
    expected = robustmix.cross_validate(model, data.index % 3).log_score.mean()
    assert search.best_score_ == pytest.approx(expected)


def test_a_column_called_y_is_no_response(data):
    fit = FormulaRegressor().fit(data[["y", "x"]], data.z)
    assert list(fit.result_.params.index) == ["Intercept", "y", "x", "sigma"]
    with pytest.raises(ValueError, match="cannot compute"):
        FormulaRegressor("log(z) ~ x").fit(data[["x"]], data.z)


@pytest.mark.filterwarnings("ignore:`cat.get_categories:DeprecationWarning")  # marginaleffects' own
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda d: rmf.zeroinfl("y ~ x * g + C(n) | z", d, family="negbin").fit("robust"), {}),
        (
            lambda d: rmf.hurdle(
                "y ~ center(x) + g | weights", d.assign(weights=d.z), exposure="n"
            ).fit(),
            {"which": "prob-zero"},
        ),
        (lambda d: build("zeroinfl", "binomial", d).fit(), {}),
        (
            lambda d: rmf.glm("y ~ x + g + (1 | id)", d, family="poisson").fit(),
            {"level": "typical"},
        ),
    ],
)
def test_marginaleffects_gives_our_averages(make, options, data):
    package = pytest.importorskip("marginaleffects")
    result = make(data.assign(id=grouped().id, y=data.y * (1 + grouped().id % 2 * (data.y < 9))))
    adapter, means = result.to_marginaleffects(**options), result.marginal_means("g", **options)
    columns = ["estimate", "std_error"]

    def numbers(table):
        return table.select(columns).to_numpy()

    theirs = package.avg_predictions(adapter, variables="g", by="g")
    assert_allclose(numbers(theirs), means.summary_frame()[columns], rtol=1e-4)
    theirs = package.avg_comparisons(adapter, variables="g")
    assert_allclose(numbers(theirs), means.contrasts("reference")[columns], rtol=1e-4)
    ours = result.get_margeff(**options).summary_frame().loc[["x"]].iloc[:, :2]
    assert_allclose(numbers(package.avg_slopes(adapter, variables="x")), ours, rtol=1e-3)
