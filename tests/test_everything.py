"""Every model, method and family, through every stage of an analysis."""

import inspect
import io
import os
import re
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustmix
import robustmix.formula.api as rmf
from tests.samples import COUNTS, FAMILIES, WITH_TRIALS, draw, numerical_jacobian

METHODS = ["ml", "em", "robust", "res", "mchd", "mhd", "contamination", "trimmed", "t", "bayes"]
RING = {j: [(j - 1) % 24, (j + 1) % 24] for j in range(24)}
MODELS = {  # the right side, and the options
    "glm": ("x", {}),
    "zeroinfl": ("x | 1", {}),
    "hurdle": ("x | 1", {}),
    "mixture": ("x", {}),
    "nls": ("a + b * x", {"start": {"a": 1, "b": 1}}),
    "semiparametric_zeroinfl": ("x | w", {}),
    "mixedlm_mixture": ("x", {"groups": "id"}),
    "mixed_zeroinfl": ("x | 1", {"groups": "id"}),
    "gee_zeroinfl": ("x | 1", {"groups": "id"}),
    "spatial_zeroinfl": ("x | 1", {"area": "id", "neighbours": RING}),
}
SLOW = ["genpois", "compois", "negbin1", "betabinomial", "lognormal", "tweedie", "beta"]
QUICK = {"trimmed": {"reps": 8}, "bayes": {"chains": 2, "draws": 100, "warmup": 100}}
# The data are small, so a fit may doubt them. It must still answer.
pytestmark = pytest.mark.filterwarnings(
    "ignore::robustmix.MisfitWarning",
    "ignore::robustmix.BoundaryWarning",
    "ignore:The (chains mixed|sampler diverged)",  # they are short
)


def documented():
    """Read the manual's table: the families that each model takes under each method."""
    page = (Path(__file__).parent.parent / "docs" / "choosing.md").read_text(encoding="utf-8")
    lines = re.search(r"\| Model \|.*?\n\n", page, re.S)[0].strip().splitlines()
    named = {"all": FAMILIES, "counts": COUNTS}
    supported = set()
    for line in lines[2:]:
        model, methods, families = (re.findall(r"\w+", cell) for cell in line.split("|")[1:4])
        families = [one for word in families for one in named.get(word, [word])]
        supported |= {(model[0], method, family) for method in methods for family in families}
    return supported


SUPPORTED = documented()


@cache
def data_for(model, family):
    rng, n = np.random.default_rng(1), 96
    data = pd.DataFrame({"x": 1.0 * (rng.random(n) < 0.25), "w": rng.random(n), "n": 40})
    data["id"] = np.arange(n) % 24
    eta = 1.3 + 0.5 * data.x + 1.6 * (data.id % 2) * ("mixture" in model)
    eta += rng.normal(0, 0.4, 24)[data.id] * (model.startswith(("mixed", "spatial")))
    y = draw(family, eta.to_numpy(), data.n.to_numpy(), rng)
    return data.assign(y=y * (rng.random(n) > 0.3 * ("zeroinfl" in model or model == "hurdle")))


def build(model, family, method):
    terms, options = MODELS[model]
    if method == "mhd" and model != "nls":  # overall frequencies say little of a slope
        terms = terms.replace("x", "1")
    if family != "gaussian" or "family" in inspect.signature(getattr(rmf, model)).parameters:
        options = {**options, "family": family}
    response = "cbind(y, n - y)" if family in WITH_TRIALS else "y"
    return getattr(rmf, model)(f"{response} ~ {terms}", data_for(model, family), **options)


def test_the_table_has_every_model():
    assert {model for model, _, _ in SUPPORTED} == set(rmf.__all__) == set(MODELS)


@pytest.mark.parametrize("model", MODELS)
def test_what_the_table_leaves_out_is_refused_with_the_choices(model):
    for family in FAMILIES:
        for method in METHODS:
            if (model, method, family) not in SUPPORTED:
                with pytest.raises(ValueError, match=r"Choose from|has only|It has|log link"):
                    build(model, family, method).fit(method)


def is_tried(model, method, family):
    """A slow family meets each method in one of its models, unless all are asked for."""
    main = list(MODELS)[:4]
    if family not in SLOW or os.environ.get("ROBUSTMIX_ALL"):
        return True
    if method == "bayes":
        return model == "zeroinfl" or family == "negbin1"
    if model not in main:
        return True
    return model == main[(METHODS.index(method) + SLOW.index(family)) % 4]


@pytest.mark.parametrize(
    ("model", "method", "family"), [c for c in sorted(SUPPORTED) if is_tried(*c)]
)
def test_what_the_table_lists_works(model, method, family):
    if method == "bayes" and not find_spec("numpyro"):
        pytest.skip("needs NumPyro")
    if (model, family) == ("spatial_zeroinfl", "compois"):
        pytest.skip("takes half a minute; negbin1 covers the same route into the sampler")
    options = QUICK.get(method, {}) | ({"n_starts": 4} if "mixture" in model else {})
    result = build(model, family, method).fit(method, **options)
    data, names = data_for(model, family), list(result.params.index)
    assert result.r_hat.max() < 1.3 if method == "bayes" else result.converged
    assert all(name in str(result.summary()) for name in names)
    errors = result.bse[result.params.index.str.fullmatch(r"(comp\d_)?(Intercept|x|a|b)")]
    assert ((errors > 0) & ((errors < 1) | np.isinf(errors))).all()
    assert np.isfinite(result.bse).all() or "Warning" in str(result.summary())

    observed = data.y / (data.n if family in WITH_TRIALS else 1)
    slack = 0.4 if method in ("trimmed", "mhd", "mchd") else 0.2  # these shorten a long tail
    predicted = result.predict(data)
    assert_allclose(predicted, result.fittedvalues)
    assert predicted.mean() == pytest.approx(observed.mean(), rel=slack)
    assert result.simulate(20).mean(axis=None) == pytest.approx(data.y.mean(), rel=slack)
    first = result.wald_test_terms().table.iloc[0]
    assert first.statistic == pytest.approx(result.tvalues.iloc[0] ** 2)
    if method == "ml" and model in ("glm", "zeroinfl", "hurdle") and np.isfinite(result.bse).all():
        information = -numerical_jacobian(result.model.score, result.params)
        wald = result.wald_test(np.eye(len(names))[0]).statistic
        assert wald == pytest.approx(
            result.params.iloc[0] ** 2 / np.linalg.inv(information)[0, 0], 1e-3
        )
    if method == "bayes":
        with pytest.raises(ValueError, match="Use its draws"):
            result.bootstrap()
    else:
        draws = result.bootstrap(2).params
        assert list(draws.columns) == names
        assert np.isfinite(draws.to_numpy()).all()

    file = io.BytesIO()
    result.save(file, remove_data=True)
    loaded = robustmix.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(result.summary())
    assert_allclose(loaded.predict(data), predicted)
