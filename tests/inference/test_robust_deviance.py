import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import robustmix.formula.api as rmf
from robustmix import datasets
from tests.samples import build, sample

pytestmark = pytest.mark.filterwarnings("ignore::robustmix.MisfitWarning")
HUBER = {"method": "res", "psi": "huber", "x_weights": "none"}


def articles(terms, family="poisson"):
    response = "art" if family == "poisson" else "I(1 * (art > 0))"
    return rmf.glm(f"{response} ~ {terms}", datasets.load("bioChemists"), family=family).fit(
        **HUBER
    )


@pytest.mark.parametrize(
    ("full", "small", "family", "statistic", "pvalue"),
    [  # from benchmarks/robust_deviance.R
        ("ment + kid5 + phd", "ment + kid5", "poisson", 1.2153772, 0.27027),
        ("ment + kid5 + phd + mar", "ment", "poisson", 14.984868, 0.0018296),
        ("ment + kid5 + phd", "ment", "binomial", 2.0258459, 0.36316),
    ],
)
def test_a_huber_glm_has_robustbases_test(full, small, family, statistic, pvalue):
    found = articles(full, family).robust_deviance_test(articles(small, family))
    assert found.statistic == pytest.approx(statistic, rel=0.007)  # the next test says why
    assert found.pvalue == pytest.approx(pvalue, rel=0.05)


def test_the_gap_to_robustbase_is_its_centring_of_the_meat():
    """It subtracts the square of the rows' average E[psi] x, and we subtract each row's own."""
    full = articles("ment + kid5 + phd")
    mean, x, y = np.asarray(full.fittedvalues)[:, None], full.model.exog, np.arange(80)
    psi, mass = ((y - mean) / np.sqrt(mean)).clip(-1.345, 1.345), stats.poisson.pmf(y, mean)
    first, second = ((mass * own).sum(axis=1) for own in (psi, psi**2))
    z, slope = x * np.sqrt(mean), (mass * psi * (y - mean) / np.sqrt(mean)).sum(axis=1)
    bread = np.linalg.inv(z.T * slope @ z)[-1]
    ours, theirs = (second - first**2) @ (z @ bread) ** 2, second @ (z @ bread) ** 2
    theirs -= (first @ z @ bread) ** 2 / len(z)
    statistic = full.robust_deviance_test("phd = 0").statistic
    assert statistic * ours / theirs == pytest.approx(1.2153772, rel=1e-4)


@pytest.mark.parametrize(("model", "family"), [("glm", "poisson"), ("zeroinfl", "poisson")])
def test_a_loose_constant_gives_the_likelihood_ratio(model, family):
    full = build(model, family)
    small = getattr(rmf, model)("y ~ x" + " | 1" * (model != "glm"), full.data.frame, family=family)
    loose = [own.fit("res", psi="huber", tuning=1e3, x_weights="none") for own in (full, small)]
    expected = full.fit().compare_lr_test(small.fit())
    assert_allclose(loose[0].robust_deviance_test(loose[1]), expected, rtol=2e-3)


@pytest.mark.parametrize(
    ("model", "family"), [("glm", "gaussian"), ("zeroinfl", "negbin"), ("hurdle", "gamma")]
)
def test_fits_constraints_and_weights_agree_and_outliers_do_not_count(model, family):
    data = sample(model, family).assign(k=np.arange(300) % 2 + 1)

    def fit(terms, data=data, **options):
        formula = f"y ~ {terms}" + " | z" * (model != "glm")
        return getattr(rmf, model)(formula, data, family=family, **options).fit("robust")

    def statistic(*args, **options):
        return fit("x + z", *args, **options).robust_deviance_test("z = 0").statistic

    by_fit = fit("x + z").robust_deviance_test(fit("x"))
    assert (by_fit.statistic, by_fit.df) == (pytest.approx(statistic(), rel=1e-3), 1)
    repeated = statistic(data.loc[data.index.repeat(data.k)])
    assert statistic(freq_weights="k") == pytest.approx(repeated, rel=1e-3)
    is_bad = data.index.isin(data.z.nlargest(6).index)
    spoiled = statistic(data.assign(y=data.y.mask(is_bad, 500)))
    assert spoiled == pytest.approx(statistic(data[~is_bad]), rel=0.1, abs=0.05)


def test_an_overwhelming_effect_is_found():
    data = sample("glm", "gaussian").assign(y=lambda d: d.y + 1e4 * d.x)
    assert rmf.glm("y ~ x", data).fit("robust").robust_deviance_test("x = 0").pvalue < 1e-50


def test_refusals():
    model, data = build("zeroinfl", "negbin"), sample("zeroinfl", "negbin")
    robust, clusters = model.fit("robust"), {"groups": np.arange(300) // 5}
    for test, message in [
        (lambda: model.fit().robust_deviance_test("x = 0"), "needs a fit by 'robust'"),
        (lambda: robust.robust_deviance_test(build(data=data).fit()), "not families"),
        (lambda: robust.robust_deviance_test(robust), "not a special case"),
        (
            lambda: model.fit("robust", cov_type="cluster", cov_kwds=clusters).robust_deviance_test(
                "x = 0"
            ),
            "independent",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            test()


def test_a_loose_constant_gives_the_f_test_of_least_squares():
    data = sample("glm", "gaussian", 40)
    full = rmf.glm("y ~ x + g", data)
    robust = full.fit("robust", tuning=1e3)
    hypothesis = "g[T.b] = 0, g[T.c] = 0"
    expected = smf.ols("y ~ x + g", data).fit().f_test(hypothesis).pvalue
    assert robust.robust_deviance_test(hypothesis).pvalue == pytest.approx(expected, rel=1e-3)
