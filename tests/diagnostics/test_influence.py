import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustmix.formula.api as rmf
from robustmix import datasets
from tests.samples import build, sample

METHODS = [
    ("ml", {}),
    ("res", {"psi": "huber", "x_weights": "none"}),
    ("robust", {}),
    ("contamination", {}),
    ("contamination", {"outlier_density": 0.02, "consistent": False}),
]


def by_refit(make, data, row, method, options):
    """Return n times the slope of the estimates in the weight of one more row."""

    def fit(weight):
        both = pd.concat([data.assign(w=1.0), row.assign(w=weight)])
        return make(both).fit(method, tol=1e-18, **options).params

    first, second, third = (fit(weight) for weight in (1e-12, 1e-4, 2e-4))
    return len(data) * (4 * second - 3 * first - third) / 2e-4


@pytest.mark.parametrize(("method", "options"), METHODS)
def test_influence_is_the_slope_of_a_refit(method, options):
    data, new = (
        sample("zeroinfl", "negbin", n=101),
        pd.DataFrame({"x": [0.5], "g": "b", "z": 0.3, "y": 19}),
    )

    def make(rows):
        return build("zeroinfl", "negbin", rows, freq_weights="w")

    result = make(data.assign(w=1.0)).fit(method, **options)
    assert_allclose(
        result.influence(new).iloc[0], by_refit(make, data, new, method, options), rtol=1e-4
    )
    assert_allclose(result.influence(data[:5]), result.influence()[:5], rtol=1e-5, atol=1e-8)
    assert_allclose(result.alpha_influence(new, 1e-4), result.influence(new), rtol=0.02)


@pytest.mark.parametrize("method", ["ml", "contamination"])
def test_influence_on_a_curve_and_a_mixture(method):
    cases = [
        (
            datasets.load("Puromycin"),
            {"conc": [0.3], "rate": 150},
            lambda d: rmf.nls(
                "rate ~ v * conc / (k + conc)", d, {"v": 200, "k": 0.1}, freq_weights="w"
            ),
        ),
        (
            datasets.load("NPreg"),
            {"x": [5.0], "yp": 6},
            lambda d: rmf.mixture("yp ~ x", d, family="poisson", freq_weights="w"),
        ),
    ]
    for data, new, make in cases:
        result = make(data.assign(w=1.0)).fit(method)
        expected = by_refit(make, data, pd.DataFrame(new), method, {"start_params": result.params})
        assert_allclose(result.influence(new).iloc[0], expected, rtol=1e-4)


def test_far_out_it_is_unbounded_flat_or_zero():
    model, far = build(), {"x": [0, 0, 1e3], "g": "a", "z": 0.5, "y": [1e3, 1e6, 4]}
    ml, huber, robust = (
        model.fit(method, **options).influence(far).Intercept for method, options in METHODS[:3]
    )
    assert ml[1] > 900 * ml[0] > 0
    assert huber[1] == pytest.approx(huber[0])
    assert_allclose(robust, 0, atol=0.02)
    assert robust[2] == 0
    hellinger = (
        model.fit("mchd").alpha_influence({**far, "x": 0, "y": [7, 40, 1e3]}, 0.02).Intercept
    )
    assert hellinger[0] > 5 * hellinger[1:].abs().max()


@pytest.mark.parametrize("method", ["res", "mchd", "trimmed"])
def test_the_rows_influences_cancel_and_give_the_sandwich(method):
    options = {"reps": 30} if method == "trimmed" else {"cov_type": "HC0"}
    result = build().fit(method, **options)
    influence = result.influence()
    assert_allclose(influence.mean() / result.bse, 0, atol=1.5 if method == "mchd" else 0.05)
    if method != "trimmed":
        assert_allclose(np.sqrt((influence**2).sum()) / 300, result.bse, rtol=0.02)


@pytest.mark.parametrize(
    ("tuning", "first", "second"),
    [
        (0.005, [0.993, 0.996, 0.996, 0.998], [0.995, 0.996, 0.996, 1.000]),
        (0.010, [0.987, 0.993, 0.993, 0.997], [0.990, 0.993, 0.993, 1.000]),
        (0.025, [0.981, 0.986, 0.986, 0.995], [0.985, 0.986, 0.986, 1.000]),
        (0.050, [0.947, 0.969, 0.968, 0.988], [0.959, 0.969, 0.969, 0.999]),
        (0.100, [0.924, 0.938, 0.937, 0.980], [0.940, 0.940, 0.939, 0.998]),
    ],
)
def test_hall_and_shens_efficiencies(tuning, first, second):
    step = np.tile(np.arange(10), 10)
    data = {"a": 1 * (step < 5), "b": 1 * (step >= 5), "t": step + 1, "g": step / 10 - 1.5}
    data["y"] = np.random.default_rng(0).poisson(np.exp(data["b"] + 0.1 * data["t"])) * (
        np.arange(100) % 7 > 1
    )
    result = rmf.zeroinfl("y ~ 0 + a + b + t | 0 + g", data).fit("res", tuning=tuning)
    assert_allclose(
        [result.efficiency([0, 1, 0.1, gamma]) for gamma in (1, 4)], [first, second], atol=0.006
    )


@pytest.mark.parametrize(("psi", "constant"), [("huber", 1.345), ("bisquare", 4.685)])
def test_automatic_tuning_finds_the_textbook_constants(psi, constant):
    result = build("glm", "gaussian").fit("res", psi=psi, tuning="auto")
    assert result._state.settings["tuning"] == pytest.approx(constant, abs=0.004)


@pytest.mark.parametrize("options", [{"psi": "quantile"}, {"psi": "bisquare"}, {}])
def test_automatic_tuning_for_counts(options):
    method, options = (
        ("res", {"x_weights": "none", **options}) if options else ("contamination", {})
    )
    assert build(data=sample(n=80)).fit(method, tuning="auto", **options).efficiency()[
        :4
    ].mean() == pytest.approx(0.95, abs=0.003)
    assert_allclose(build().fit().efficiency(), 1)
