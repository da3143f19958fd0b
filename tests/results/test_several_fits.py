"""Tables of fits: AIC, imputations, folds, and maximum likelihood beside the robust fit."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import robustmix
import robustmix.formula.api as rmf
from robustmix import BoundaryWarning, ConvergenceWarning, datasets
from tests import test_everything
from tests.samples import DATA, build, grouped, sample


@pytest.fixture(scope="module")
def data():
    return sample()


def imputations(formula="y ~ x + z | z", data=None, model=rmf.zeroinfl, **options):
    data, rng = sample() if data is None else data, np.random.default_rng(1)
    filled = (data.x.mask(data.index % 3 == 0, rng.normal(size=len(data))) for _ in range(5))
    return [model(formula, data.assign(x=x), **options).fit() for x in filled]


def test_the_aic_table(data):
    fits = [build("glm", data=data).fit(), build(data=data).fit(), build("hurdle", data=data).fit()]
    table = robustmix.compare(fits)
    assert table.aic.is_monotonic_increasing
    table = table.loc[["Poisson", "Zero-inflated Poisson", "Hurdle Poisson"]]
    assert_allclose(table.iloc[:, :4], [[f.llf, len(f.params), f.aic, f.bic] for f in fits])
    evidence = np.exp(-(table.aic - table.aic.min()) / 2)
    assert_allclose(table.weight, evidence / evidence.sum())
    light = copy.copy(fits[0])
    light.remove_data()
    assert list(robustmix.compare({"a": light, "b": fits[1]}).index) == ["b", "a"]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda d: build(data=d[1:]).fit(), "300 and 299 rows"),
        (lambda d: build(data=d.assign(y=d.y + (d.y > 0))).fit(), "same responses"),
        (lambda d: build(data=d).fit("robust"), "cross_validate"),
        (lambda d: build("glm", "gaussian", d).fit(), "densities"),
        (lambda d: build("glm", "quasipoisson", d).fit(), "no likelihood"),
        (lambda d: build(data=d), "not one with a ZeroInflated"),
    ],
)
def test_what_compare_refuses(data, other, message):
    with pytest.raises(ValueError, match=message):
        robustmix.compare([build(data=data).fit(), other(data)])


def test_rubins_rules():
    fits = imputations()
    pooled, estimates = robustmix.pool(fits), np.array([fit.params for fit in fits])
    within, between = np.mean([fit.cov_params() for fit in fits], axis=0), np.cov(estimates.T)
    assert_allclose(pooled.cov_params(), within + 1.2 * between)
    df = 4 * (1 + np.diag(within) / (1.2 * np.diag(between))) ** 2
    assert_allclose(pooled.pvalues, 2 * stats.t.sf(abs(pooled.tvalues), df), rtol=1e-3)
    assert pooled.t_test("x = 0").pvalue == pytest.approx(pooled.pvalues["x"])
    assert pooled.wald_test("x = 0").pvalue == pytest.approx(pooled.pvalues["x"])
    assert_allclose(pooled.wald_test_terms().table.pvalue[:5], pooled.pvalues, rtol=1e-4)
    each = np.array([fit.marginal_means("z", {"z": 0}).summary_frame().iloc[0, :2] for fit in fits])
    expected = each[:, 0].mean(), np.sqrt(np.mean(each[:, 1] ** 2) + 1.2 * each[:, 0].var(ddof=1))
    assert_allclose(pooled.marginal_means("z", {"z": 0}).summary_frame().iloc[0, :2], expected)
    assert pooled.plot_effect("z").axes[0].lines[0].get_ydata()[0] == pytest.approx(
        expected[0], 0.01
    )
    assert str(pickle.loads(pickle.dumps(pooled)).summary()) == str(pooled.summary())


def test_a_saved_pooled_result_loads():
    loaded = robustmix.load(DATA / "pooled_format_7.pickle")
    assert_allclose(
        loaded.conf_int(), robustmix.pool(imputations(data=sample(n=60))).conf_int(), 1e-5
    )


def test_few_rows_limit_the_pooled_degrees_of_freedom():
    fit = rmf.glm("y ~ x", sample("glm", "gaussian", 12)).fit(use_t=True)
    assert_allclose(robustmix.pool([fit, fit]).df, 10 * 11 / 13)


def test_pooling_a_large_factor():
    fits = imputations("y ~ x + C(id)", grouped("glm", groups=120), rmf.glm, family="poisson")
    variances = np.mean([fit.bse**2 for fit in fits], axis=0)
    variances += 1.2 * np.var([fit.params for fit in fits], axis=0, ddof=1)
    assert_allclose(robustmix.pool(fits).bse ** 2, variances)


def test_pooling_matches_components_that_swapped_labels():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    y = np.where(np.arange(200) % 3, 3 * x, -3 * x) + rng.normal(0, 0.3, 200)
    fits = [
        rmf.mixture("y ~ x", {"x": x, "y": y + side * (np.arange(200) % 3 > 0)}).fit()
        for side in (-0.5, 0.5)
    ]
    assert fits[0].params["comp1_x"] * fits[1].params["comp1_x"] < 0
    assert abs(robustmix.pool(fits).params["comp1_x"]) == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda d: build("hurdle", data=d).fit(), "its model"),
        (lambda d: rmf.zeroinfl("y ~ x | z", d).fit(), "its parameters"),
        (lambda d: build(data=d, zero_link="probit").fit(), "its options"),
        (lambda d: build(data=d, exposure="n").fit(), "its options"),
        (lambda d: build(data=d).fit("robust"), "its method"),
    ],
)
def test_what_pool_refuses(data, other, message):
    with pytest.raises(ValueError, match=message):
        robustmix.pool([build(data=data).fit(), other(data)])


@pytest.mark.filterwarnings("ignore::robustmix.MisfitWarning", "ignore::robustmix.BoundaryWarning")
@pytest.mark.parametrize("name", list(test_everything.MODELS)[:-1])
def test_folds_equal_refits_and_every_model_reports(name):
    family = "gaussian" if name in ("nls", "mixedlm_mixture") else "poisson"
    model, data = test_everything.build(name, family, "ml"), test_everything.data_for(name, family)
    table = robustmix.cross_validate(model, data.id // 8)
    terms, options = test_everything.MODELS[name]
    options = options | ({} if family == "gaussian" else {"family": family})
    fit, held = (
        getattr(rmf, name)(f"y ~ {terms}", data[data.id > 7], **options).fit(),
        data[data.id < 8],
    )
    with warnings.catch_warnings(action="ignore", category=robustmix.DataWarning):
        expected = [fit.log_score(held).mean(), (held.y - fit.predict(held)).abs().mean()]
    assert_allclose(table.loc[0, ["log_score", "mae"]].astype(float), expected, rtol=2e-3)

    both = robustmix.compare_robust(model)
    assert "Verdict" in str(both)
    assert list(fit.tidy(True).index) == list(fit.params.index)
    means = fit.marginal_means("x").summary_frame().estimate
    assert_allclose(means, [fit.predict(data[data.id > 7].assign(x=x)).mean() for x in (0, 1)])


def test_folds_keep_groups_whole_and_are_the_same_for_every_model():
    data = grouped("glm", groups=7).iloc[3:].assign(y=lambda d: d.y.mask(d.index == 50))
    mixed = robustmix.cross_validate(rmf.glm("y ~ x + (1 | id)", data, family="poisson"))
    assert sorted(mixed.nobs) == [7, 9, 10, 10, 10, 10, 10]
    plain, ids = rmf.glm("y ~ x", data, family="poisson"), data.id[data.y.notna()].to_numpy()
    for options in ({"groups": "id"}, {"cov_type": "cluster", "cov_kwds": {"groups": ids}}):
        assert list(robustmix.cross_validate(plain, **options).nobs) == list(mixed.nobs)


def test_a_trimmed_score_prefers_the_robust_fit(data):
    model = build(data=data.assign(y=data.y.mask(data.index % 40 == 0, 80)))
    ml, robust = (robustmix.cross_validate(model, 3, method=m).mean() for m in ("ml", "robust"))
    assert robust.trimmed_log_score > ml.trimmed_log_score
    assert robust.mae < ml.mae


def test_folds_report_their_failures(data):
    with pytest.raises(ValueError, match=r"Without fold 'a'.*rare level"):
        robustmix.cross_validate(build(data=data), "g")
    with pytest.warns(ConvergenceWarning, match="fold 1, 2"):
        robustmix.cross_validate(build(data=data), 2, maxiter=0)
    with pytest.raises(ValueError, match=r"Pass result\.model"):
        robustmix.cross_validate(build(data=data).fit())


def test_the_robust_comparison_names_the_rows(data):
    assert not robustmix.compare_robust(build(data=data)).table.differs.any()
    spoiled = data.assign(y=data.y.mask(data.index.isin([5, 9]), 90)).set_axis(data.index + 1000)
    both = robustmix.compare_robust(build(data=spoiled), cov_type="HC0", tuning=4.0)
    assert both.table.differs.any()
    assert set(both.outliers.index) == {1005, 1009}
    assert (both.ml.cov_type, both.robust.cov_type) == ("HC0", "HC0")
    assert_allclose(both.table.without_outliers, build(data=data.drop([5, 9])).fit().params, 1e-5)
    assert "report the robust fit" in " ".join(str(both).split())
    with pytest.raises(ValueError, match="biased even on clean data"):
        robustmix.compare_robust(both.ml.model, "trimmed")
    assert len(both.plot().axes[0].get_legend().texts) == 2


def test_the_robust_comparison_leaves_out_rejected_groups():
    data = grouped("glm", sd=0.3).assign(y=lambda d: d.y + 150 * (d.id == 4))
    both = robustmix.compare_robust(rmf.glm("y ~ x + (1 | id)", data, family="poisson"))
    assert both.table.differs["id_sd[Intercept]"]
    assert 4 not in both.without_outliers.random_effects["id"].index


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda d: build(data=d).fit(), {}),
        (lambda d: build(data=d).fit(maxiter=0), {"not-converged": ()}),
        (
            lambda d: build("glm", data=d.assign(y=d.y * (d.g != "b"))).fit(),
            {"separation": ("g[T.b]",)},
        ),
        (
            lambda d: rmf.zeroinfl(
                "y ~ 1", {"y": [0, 1, 1, 1, 1, 1, 2, 2] * 9}, family="negbin"
            ).fit(),
            {"no-inflation": ("inflate_Intercept",), "dispersion-limit": ("alpha",)},
        ),
        (
            lambda d: rmf.glm(
                "y ~ 1 + (1 | g)", {"y": [1, 2, 4] * 4, "g": list("aaabbbcccddd")}
            ).fit(),
            {"singular-effects": ("g_sd[Intercept]",)},
        ),
        (
            lambda d: build(data=d).fit(cov_type="cluster", cov_kwds={"groups": "n"}),
            {"few-clusters": ()},
        ),
        (
            lambda d: rmf.glm("art ~ ment", datasets.load("bioChemists"), family="poisson").fit(
                "robust"
            ),
            {"overdispersion": ()},
        ),
    ],
)
def test_warnings_are_data(data, make, expected):
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        result = make(data)
    assert {own.kind: own.parameters for own in result.warnings} == expected
    said = [(own.category, str(own.message)) for own in given]
    assert list(dict.fromkeys((own.category, own.message) for own in result.warnings)) == said
    assert pickle.loads(pickle.dumps(result)).warnings == result.warnings
    assert len(pd.DataFrame(result.warnings)) == len(expected)


def test_an_earlier_files_warnings_get_kinds():
    (warning,) = robustmix.load(DATA / "boundary_format_6.pickle").warnings
    assert (warning.kind, warning.category) == ("boundary", BoundaryWarning)
    assert "g[T.b]" in warning.message
