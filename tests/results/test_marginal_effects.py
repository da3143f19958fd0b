"""Every effect equals what changing the data's column and predicting gives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustmix.formula.api as rmf
from robustmix import MisfitWarning
from tests.samples import sample

OF_Z = ["z", "I(z**2)", "log(z)", "bs(z, df=3)", "center(z)", "z:x", "I(z * (g == 'b'))"]
OF_G = ["g", "C(g)", "C(g, Sum)", "C(g, Treatment('a'))", "I(1 * (g == 'b'))", "I(g == 'c')"]


@pytest.mark.filterwarnings("ignore::robustmix.BoundaryWarning")
@pytest.mark.parametrize("seed", range(20))
def test_random_formulas(seed):
    rng, data = np.random.default_rng(seed), sample(n=400)
    sides = [f"{rng.choice(OF_Z)} + {rng.choice(OF_G)}" for _ in range(2)]
    result = rmf.zeroinfl(f"y ~ x + {sides[0]} + I(x * (g == 'c')) | {sides[1]}", data).fit()

    def mean(rows, **changes):
        return result.predict(rows.assign(**changes)).mean()

    inner = data.z.clip(data.z.min() + 1e-6, data.z.max() - 1e-6)
    expected = {"z": (mean(data, z=inner + 1e-6) - mean(data, z=inner - 1e-6)) / 2e-6}
    expected |= {f"[T.{g}]": mean(data, g=g) - mean(data, g="a") for g in "bc"}
    effects = result.get_margeff(dummy=True).summary_frame()["dy/dx"].drop("x")
    assert len(effects) == 3
    for ending, value in expected.items():
        assert effects[effects.index.str.endswith(ending)].item() == pytest.approx(
            value, 1e-3, 1e-8
        )


@pytest.mark.parametrize("at", ["mean", "median"])
@pytest.mark.parametrize(
    "terms", ["z + I(z**2)", "log(z)", "bs(z, df=4)", "x * z", "z + I(z > 0.2)"]
)
def test_at_a_typical_row(terms, at):
    data = sample().assign(z=lambda d: d.z**2)
    result = rmf.zeroinfl(f"y ~ {terms} | sqrt(z)", data, exposure="n").fit()
    row = data[["x", "z", "n"]].agg(at)
    low, middle, high = result.predict({**row, "z": row.z + np.array([-1e-6, 0, 1e-6])})
    slope = (high - low) / 2e-6
    for method, expected in {"dydx": slope, "eyex": slope * row.z / middle}.items():
        effects = result.get_margeff(at, method).summary_frame().iloc[:, 0]
        assert effects["z"] == pytest.approx(expected, rel=1e-4)


def test_a_number_that_is_also_a_factor_has_one_effect_for_each_level():
    data = sample().assign(k=lambda d: d.n % 3)
    result = rmf.zeroinfl("y ~ C(k) | k", data).fit()
    means = [result.predict(data.assign(k=k)).mean() for k in range(3)]
    effects = result.get_margeff(dummy=True)
    assert effects.names == ["C(k)[T.1]", "C(k)[T.2]"]
    assert_allclose(effects.margeff, np.subtract(means[1:], means[0]))


def test_a_date_has_no_slope_and_says_so():
    data = sample("glm").assign(day=pd.date_range("2020", periods=300, freq="5D"))
    result = rmf.glm("y ~ x + day.dt.year", data, family="poisson").fit()
    with pytest.warns(MisfitWarning, match="'day' is not a number"):
        assert list(np.isnan(result.get_margeff().margeff)) == [False, True]


def test_a_factor_that_is_spelt_as_dummies_has_its_total_effects():
    data = sample("glm").assign(k=lambda d: d.n % 3)
    spelt, whole = (
        rmf.glm(f"y ~ x + {terms}", data, family="poisson").fit().get_margeff(dummy=True).margeff
        for terms in ("I(k == 1) + I(k == 2)", "C(k)")
    )
    assert_allclose(spelt, whole, rtol=1e-6)


def test_a_steep_smooth_term_has_a_slope():
    data = sample("glm").assign(z=lambda d: d.z * (d.z > 0.3))
    result = rmf.glm("y ~ log(z + 1e-4)", data, family="poisson").fit()
    expected = (result.fittedvalues * result.params.iloc[1] / (data.z + 1e-4)).mean()
    assert result.get_margeff().margeff[0] == pytest.approx(expected, rel=1e-3)
