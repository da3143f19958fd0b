import io

import numpy as np
import pandas as pd
import pytest

import robustmix
import robustmix.formula.api as rmf
from robustmix import DataWarning, MisfitWarning
from tests.samples import build, sample


def spoiled(column, *values):
    data = sample()
    data[column] = pd.Series([*values, *data[column][len(values) :]])
    return data


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x^2", r"Write I\(x\*\*2\)"),
        ("y ~ I(n^2)", r"Write I\(n\*\*2\)"),
        ("y ~ (x + z)^2", r"\(a \+ b\)\*\*2"),
        ("y ~ x:(1 | g)", "terms of their own"),
        ("y ~ x | z | g", "at most one"),
        ("y ~ x |", "empty"),
        ("x + z", "one '~'"),
        ("y + n ~ x", r"I\(y \+ n\)"),
        ("y ~ x +", "lacks a term"),
        ("y ~ x z", "cannot be read"),
        ("y ~ log(x", r"closing '\)'"),
        ("y ~ 2 * x", r"inside I\(\)"),
        ("y ~ 0", "no terms"),
        ("y ~ X", "no column 'X'. Did you mean 'x'"),
        ("y ~ log(nn)", "no column 'nn'. Did you mean 'n'"),
        ("y ~ id", "no column 'id'"),
        ("y ~ poly(x, 2)", r"I\(x\*\*2\)"),
        ("y ~ x:offset(z)", "offset"),
        ("y ~ log(x)", r"'log\(x\)' is infinite or undefined in \d+ rows"),
        ("y ~ log(g)", "cannot be computed"),
        ("y ~ C(g, Treatment('q'))", r"levels of .* are \['a', 'b', 'c'\]"),
        ("y ~ I(x > 99)", "False in every row"),
        ("y ~ x + z + I(x - z)", r"'I\(x - z\)' is an exact linear combination of 'x', 'z'"),
        ("y ~ x | I(0 * z)", r"'inflate_I\(0 \* z\)' is zero"),
        ("g ~ x", "'g' must be numeric"),
        ("cbind(y, n) ~ x", "family='binomial'"),
        ("y ~ " + "x + " * 6000 + "z", "20,000"),
        ("y ~ " + "(" * 51 + "x" + ")" * 51, "50 deep"),
        ("y ~ " + " * ".join(f"I(x + {i})" for i in range(40)), "2,000 columns"),
        ("y ~ C(x):C(z)", "90,000 levels in 300 rows"),
    ],
    ids=lambda value: value[:25],
)
def test_bad_formulas(formula, message):
    with pytest.raises(ValueError, match=message):
        rmf.zeroinfl(formula, sample())


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (spoiled("y", 1, -9, -9), {}, r"'y' is negative in 2 rows \(for example -9 in row 1\)"),
        (spoiled("y", 2.5), {}, "'y' is not a whole number in 1 row .*2.5"),
        (spoiled("y", np.inf), {}, "'y' is infinite"),
        (spoiled("y", "n/a"), {}, "'y' is text.*'n/a'"),
        (spoiled("y", 99), {"family": "binomial"}, "'n - y' is negative in 1 row.*exceed"),
        (spoiled("y", -1), {"family": "gamma"}, "'y' is negative"),
        (spoiled("x", -np.inf), {}, "'x' is infinite.* 1 row .*-inf"),
        (
            spoiled("x", "1,5", "12 ", "n/a"),
            {},
            r"'x' is text.*'1,5', '12 ', 'n/a' \(3 rows\).*C\(x\)",
        ),
        (sample().astype({"x": str}), {}, "'x' is text.*stored as text"),
        (sample().assign(x=pd.date_range("2020", periods=300)), {}, "'x' holds dates"),
        (sample().assign(x=pd.date_range("2020", periods=300).date), {}, "'x' holds dates"),
        (sample().assign(x=["31/01/2020", "01/02/2020"] * 150), {}, "'x' holds dates"),
        (sample().assign(x=np.nan), {}, "None of.*'x': 300"),
        (sample(n=2500).assign(g=lambda d: "id" + d.index.astype(str)), {}, "'g' has 2,500 levels"),
        (sample().rename(columns={"n": "x"}), {}, "several columns called 'x'"),
        (sample().to_numpy(), {}, "named columns"),
        (spoiled("z", np.nan), {"missing": "raise"}, "'z' is missing in 1 row"),
        (spoiled("n", 0), {"exposure": "n"}, "'n' is zero or negative in 1 row"),
        (spoiled("n", -1), {"freq_weights": "n"}, "'n' is negative"),
        (sample(), {"offset": [1, 2]}, "offset has shape"),
        (sample(), {"exposure": "n", "family": "gaussian"}, "log link"),
        (sample(), {"subset": [0, 999]}, "subset must be"),
        (sample(), {"ofset": 3}, "Did you mean 'offset'"),
        (sample(), {"weights": "n"}, "freq_weights count.*sample_weights say.*var_weights say"),
        (sample(), {"family": "poison"}, "Did you mean 'poisson'"),
        (sample(), {"zero_link": "log"}, "'probit', 'cloglog'"),
        (sample().assign(y=lambda d: d.y > 0), {"family": "gaussian"}, "'y' is constant"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_data_and_options(data, options, message):
    with pytest.raises(ValueError, match=message):
        build(data=data, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "quick"}, "'ml', 'em', 'robust', 'res', 'mhd'"),
        ({"psi": "huber"}, "no option 'psi'.*'n_starts'"),
        ({"method": "res", "psi": "hampel"}, "'bisquare'"),
        ({"method": "res", "tuning": 1.345}, "between 0 and 0.5"),
        ({"method": "res", "x_weights": np.full(300, -1)}, "between 0 and 1"),
        ({"cov_type": "HC2"}, "'HC3'"),
        ({"cov_type": "cluster"}, "groups"),
        ({"cov_kwds": {"groups": "g"}}, "cluster"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": np.ones(300)}}, "two groups"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": [None, *"ab" * 149, "a"]}}, "missing"),
        ({"start_params": [0, 0]}, "6 parameters"),
        ({"n_starts": 0}, "at least 1"),
    ],
)
def test_bad_fit_options(options, message):
    with pytest.raises(ValueError, match=message):
        build().fit(**options)


def test_models_refuse_what_belongs_to_another():
    data = sample()
    with pytest.raises(ValueError, match="one part"):
        rmf.glm("y ~ x | z", data)
    with pytest.raises(ValueError, match="hurdle"):
        rmf.glm("y ~ x", data, family="gamma")
    with pytest.raises(ValueError, match="neither 0 nor 1"):
        rmf.glm("y ~ x", data, family="binomial")
    with pytest.raises(ValueError, match="one trial a row"):
        rmf.zeroinfl("y > 0 ~ x", data, family="binomial")
    with pytest.raises(ValueError, match="called 'alpha'"):
        rmf.glm("y ~ alpha", data.assign(alpha=data.x), family="negbin")
    with pytest.raises(ValueError, match="exog has 10 rows"):
        robustmix.GLM(data.y, data.x.to_numpy()[:10])


def test_bad_new_data():
    data = sample()
    result = rmf.zeroinfl("y ~ bs(x, df=3) + g | z", data).fit()
    for change, message in [
        ({"g": "d"}, "level 'd'.*known levels are 'a', 'b', 'c'"),
        ({"z": "1,5"}, "'z' is text"),
        ({"x": 99}, "beyond the range"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.predict(data.assign(**change))
    with pytest.raises(ValueError, match="no column 'z'"):
        result.predict(data[["x", "g"]])
    with pytest.raises(ValueError, match="with the parameters"):
        result.t_test("w = 0")


def test_c_makes_numbers_in_text_and_dates_into_levels():
    data = sample().assign(
        code=lambda d: d.n.astype(str), day=lambda d: pd.to_datetime(d.index % 2, unit="D")
    )
    assert rmf.glm("y ~ C(code) + C(day)", data).exog.shape[1] == 6


def test_doubtful_input_gets_a_warning_from_the_callers_line():
    with pytest.warns(DataWarning, match="'A', 'a', 'a '") as seen:
        rmf.glm("y ~ g", spoiled("g", "a ", "A"))
    assert seen[0].filename == __file__
    with pytest.warns(DataWarning, match="blank"):
        rmf.glm("y ~ g", spoiled("g", ""))
    with pytest.warns(DataWarning, match=r"I\(x\*\*2\)"):
        rmf.glm("y ~ x**2", sample())


def test_a_generalized_poisson_that_does_not_sum_to_one_says_so():
    data = {"y": [0] * 50 + [1] * 50}
    with pytest.warns(robustmix.ConvergenceWarning), pytest.warns(MisfitWarning, match="compois"):
        rmf.glm("y ~ 1", data, family="genpois").fit()


@pytest.mark.parametrize("marker", ["n/a ", "-", "#VALUE!", "#DIV/0!", "NA", "?"])
def test_a_marker_of_missing_values_is_no_silent_level_or_group(marker):
    data = sample().assign(site=lambda d: (d.index % 30).astype(str))
    data.loc[::7, ["g", "site"]] = marker
    with pytest.warns(DataWarning, match="'g' has cells such as"):
        rmf.zeroinfl("y ~ g | 1", data)
    with pytest.warns(DataWarning, match="'site' has cells such as"):
        rmf.mixed_zeroinfl("y ~ x", data, groups="site")
    with pytest.warns(DataWarning, match="'site' has cells such as"):
        rmf.zeroinfl("y ~ x", data).fit(cov_type="cluster", cov_kwds={"groups": "site"})


def test_a_spreadsheets_file_is_refused_until_it_is_read_right():
    data = sample()[["y", "x", "z"]]
    text = data.to_csv(sep=";", decimal=",", index=False)
    with pytest.raises(ValueError, match="wrong sep="):
        rmf.zeroinfl("y ~ x", pd.read_csv(io.StringIO(text), usecols=[0]))
    with pytest.raises(ValueError, match=r"'x' is text.*decimal=','"):
        rmf.zeroinfl("y ~ x", pd.read_csv(io.StringIO(text), sep=";"))
    read = pd.read_csv(io.StringIO(text), sep=";", decimal=",")
    assert rmf.zeroinfl("y ~ x", read).fit().llf == pytest.approx(
        rmf.zeroinfl("y ~ x", data).fit().llf
    )


def test_few_clusters_get_a_warning():
    with pytest.warns(MisfitWarning, match="rest on 3 groups, for 4 parameters"):
        rmf.gee_zeroinfl("y ~ x", sample(), groups="g").fit()
