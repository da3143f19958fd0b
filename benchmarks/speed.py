"""Each workload by robustmix and by its peers, from data frame and formula to standard errors.

Run ``python benchmarks/speed.py [workload ...]``. Every contestant has a process of its own, and
the same data. With no arguments, this rewrites the tables and the plot in the docs; with
``random`` or ``penalised``, just that table.
"""

import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import workloads as w
from simulation import DOCS, publish, table

PATIENCE = 40  # seconds after which no further run starts
REPLICATES = 200
BY_COEFFICIENT = ("factors", "levels")  # compared by the slope of x0, not the log-likelihood
WORKLOADS = {  # title, data, formula, runs, and peers
    "zip": (
        "ZIP, 1e6 rows",
        lambda: w.counts(10**6),
        w.TWO_PARTS,
        5,
        ["statsmodels", "pscl"],
    ),
    "zinb": (
        "ZINB, 2e5 rows",
        lambda: w.counts(200_000, alpha=0.5),
        w.TWO_PARTS,
        5,
        ["statsmodels", "pscl"],
    ),
    "dispersion": (
        "ZINB with a dispersion formula, 1e5 rows",
        lambda: w.uneven_counts(10**5),
        w.TWO_PARTS,
        7,
        ["glmmTMB"],
    ),
    "tweedie": ("Tweedie GLM, 1e5 rows", lambda: w.claims(10**5), w.ONE_PART, 7, ["glmmTMB"]),
    "small": ("ZIP, 1,000 rows", lambda: w.counts(1000), w.TWO_PARTS, 41, ["pscl"]),
    "tiny": ("ZINB, 100 rows", lambda: w.counts(100, alpha=0.5), w.TWO_PARTS, 201, ["pscl"]),
    "factors": (
        "Poisson GLM, 2e5 rows, three factors",
        lambda: w.factors(200_000, (300, 50, 12)),
        w.THREE_FACTORS,
        11,
        ["glum", "pyfixest"],
    ),
    "levels": (
        "Poisson GLM, 1e6 rows, 50,000 levels",
        lambda: w.factors(10**6, (50_000,)),
        w.ONE_FACTOR,
        5,
        ["pyfixest"],
    ),
    "poisson_mixture": (
        "Poisson mixture",
        lambda: w.three_components(20_000, "poisson"),
        w.MIXTURE,
        3,
        ["flexmix"],
    ),
    "gaussian_mixture": (
        "Gaussian mixture",
        lambda: w.three_components(20_000, "gaussian"),
        w.MIXTURE,
        3,
        ["flexmix"],
    ),
    "huber": (
        "Huber Poisson GLM, 1e5 rows",
        lambda: w.counts(10**5, inflated=False),
        w.ONE_PART,
        7,
        ["robustbase"],
    ),
    "mixed": (
        "Random-intercept ZIP, 2,000 groups",
        lambda: w.repeated_counts(2000),
        "y ~ x0 + x1 | x0",
        3,
        ["glmmTMB"],
    ),
}
RANDOM = {
    "crossed": (
        "Poisson, 50,000 rows, 2,000 by 100 levels",
        lambda: w.crossed_counts(50_000, (2000, 100)),
        w.CROSSED,
        9,
        ["glmmTMB", "GPBoost, Cholesky", "GPBoost, iterative"],
    ),
    "crossed_zip": (
        "ZIP, the same design",
        lambda: w.crossed_counts(50_000, (2000, 100), inflated=True),
        f"{w.CROSSED} | 1",
        9,
        ["glmmTMB"],
    ),
    "million": (
        "Poisson, 1e6 rows, 50,000 by 500 levels",
        lambda: w.crossed_counts(10**6, (50_000, 500)),
        w.CROSSED,
        3,
        [],
    ),
    "ratings": ("InstEval, 73,421 ratings", w.ratings, w.RATINGS, 3, ["lme4", "glmmTMB"]),
}
PENALISED = {
    "smooths": (
        "Negbin, four smooths, 1e5 rows",
        lambda: w.additive_counts(10**5),
        w.FOUR_SMOOTHS,
        5,
        ["mgcv, gam", "mgcv, bam", "mgcv, discrete bam"],
    ),
    "lasso": (
        "Poisson lasso path, 10,000 rows by 1,000",
        lambda: w.wide_counts(10_000, 1000),
        "y ~ .",
        5,
        ["glmnet"],
    ),
}
WITH_ROBUST = (
    "smooths",
    "lasso",
    "zip",
    "zinb",
    "dispersion",
    "tweedie",
    "factors",
    "crossed",
    "crossed_zip",
    "million",
)


def ours(workload, formula, data, method="ml"):
    import robustmix.formula.api as rmf

    if workload.endswith("mixture"):
        result = rmf.mixture(formula, data, 3, family=workload.split("_")[0]).fit(n_starts=5)
    elif workload == "mixed":
        result = rmf.mixed_zeroinfl(formula, data, groups="group").fit()
    elif workload == "dispersion":
        result = rmf.zeroinfl(formula, data, family="negbin", dispersion="x0 + x1").fit(method)
    elif workload == "tweedie":
        result = rmf.glm(formula, data, family="tweedie").fit(method)
    elif workload == "huber":
        model = rmf.glm(formula, data, family="poisson")
        result = model.fit("res", psi="huber", x_weights="none")
    elif workload == "smooths":
        result = rmf.glm(formula, data, family="negbin").fit(method)
    elif workload == "lasso":
        result = rmf.glm(formula, data, family="poisson").fit_regularized(method=method)
        assert len(result.path) == 100
    elif workload == "ratings":
        result = rmf.glm(formula, data).fit(method)
    elif workload in ("factors", "levels", "crossed", "million"):
        result = rmf.glm(formula, data, family="poisson").fit(method)
    else:
        family = "negbin" if workload in ("zinb", "tiny") else "poisson"
        result = rmf.zeroinfl(formula, data, family=family).fit(method)
    assert result.converged
    return result


def statsmodels(workload, formula, data):
    import patsy
    from statsmodels.discrete import count_model

    counts, zeros = formula.split("|")
    y, design = patsy.dmatrices(counts, data)
    kind = getattr(
        count_model, "ZeroInflated" + ("Poisson", "NegativeBinomialP")[workload == "zinb"]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the log-likelihoods show how far it got
        return kind(y[:, 0], design, patsy.dmatrix(zeros, data)).fit(maxiter=500, disp=0)


def glum(formula, data):
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(family="poisson", alpha=0, formula=formula, drop_first=True)
    assert np.isfinite(model.fit(data).std_errors(data, data.y, robust=False)).all()
    return model.coef_[:3]


def pyfixest(formula, data):
    """The factors are absorbed, so their coefficients and errors are not computed."""
    from pyfixest import fepois

    fit = fepois(formula.replace("+ f0", "| f0"), data, vcov="iid")
    assert np.isfinite(fit.se()).all()
    return fit.coef().to_numpy()


def gpboost(inversion, formula, data):
    from gpboost import GPModel

    groups = np.column_stack([data.f0.cat.codes, data.f1.cat.codes])
    model = GPModel(group_data=groups, likelihood="poisson", matrix_inversion_method=inversion)
    model.fit(data.y.to_numpy(), np.column_stack([np.ones(len(data)), data.x0, data.x1]))
    assert np.isfinite(np.asarray(model.get_coef(std_err=True))).all()
    return model.get_current_neg_log_likelihood()


def one_pass(x, z, y):
    """The yardstick: a ZIP's value, gradient and Hessian in plain NumPy, block by block."""
    value, gradient, hessian = 0.0, 0.0, 0.0
    for first in range(0, len(y), 8192):
        xs, zs, ys = (values[first : first + 8192] for values in (x, z, y))
        eta, odds = xs @ np.full(10, 0.1), np.exp(zs @ np.full(4, -0.1))
        mean, prior = np.exp(eta), odds / (1 + odds)
        count = 1 / (1 + odds * np.exp(mean) * (ys == 0))
        residual, doubt = ys - mean, count * (1 - count)
        value += np.sum(ys * eta - mean - np.log(count * (1 + odds)))
        gradient += np.r_[(count * residual) @ xs, (1 - count - prior) @ zs]
        cross = (zs.T * (-doubt * residual)) @ xs
        own = (xs.T * (doubt * residual**2 - count * mean)) @ xs
        hessian += np.block([[own, cross.T], [cross, (zs.T * (doubt - prior * (1 - prior))) @ zs]])
    return value


PYTHON_PEERS = {
    "glum": glum,
    "pyfixest": pyfixest,
    "GPBoost, Cholesky": partial(gpboost, "cholesky"),
    "GPBoost, iterative": partial(gpboost, "iterative"),
}


def contestant(name, workload, formula, path, columns, runs, patience):
    """Print the median seconds, runs, log-likelihood and peak memory, as peers.R does."""
    names = columns.split(",")
    data = pd.DataFrame(np.fromfile(path).reshape(len(names), -1).T, columns=names, copy=False)

    data = w.with_categories(data)
    warnings.simplefilter("ignore" if workload == "levels" else "default")  # some have only zeros

    def loglike(result):
        if workload == "lasso":
            return result.path.loglike.iloc[-1]
        assert np.isfinite(result.bse).all() or workload == "levels"
        return result.params.x0 if workload in BY_COEFFICIENT else result.llf

    if name == "pass":
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)
        x = np.asfortranarray(np.column_stack([np.ones(len(data)), data.iloc[:, :9]]))
    elif name == "statsmodels":
        import statsmodels.discrete.count_model as _  # noqa: F401 (imports are not timed)
    elif name in PYTHON_PEERS:
        if not find_spec(name.split(",")[0].lower()):
            sys.exit(3)
        PYTHON_PEERS[name](formula, data[:50_000])  # imports and compilation are not timed
    else:
        small = ours("small", w.TWO_PARTS, w.counts(1000))
    fit = {
        "robustmix": lambda: loglike(ours(workload, formula, data)),
        "robust": lambda: loglike(ours(workload, formula, data, "robust")),
        "bootstrap": lambda: small.bootstrap(REPLICATES).n_failed,
        "statsmodels": lambda: loglike(statsmodels(workload, formula, data)),
        "glum": lambda: glum(formula, data)[0],
        "pyfixest": lambda: pyfixest(formula, data)[0],
        "pass": lambda: one_pass(x, x[:, :4], data.y.to_numpy()),
    }.get(name, lambda: -PYTHON_PEERS[name](formula, data))
    times = []
    while len(times) < int(runs) and sum(times) < float(patience):
        start = time.perf_counter()
        value = fit()
        times.append(time.perf_counter() - start)
    status = Path("/proc/self/status")
    peak = status.read_text().split("VmHWM:")[1].split()[0] if status.exists() else 0
    print(statistics.median(times), len(times), value, 1024 * int(peak))


def measure(name, workload, arguments):
    """Return what a contestant printed, or None if it is not installed."""
    command = [sys.executable, __file__, "--contestant"]
    if name.split(",")[0] in ("pscl", "flexmix", "robustbase", "glmmTMB", "lme4", "mgcv", "glmnet"):
        command = ["Rscript", str(Path(__file__).with_name("peers.R"))]
    if not shutil.which(command[0]):
        return None
    done = subprocess.run([*command, name, workload, *arguments], capture_output=True, text=True)
    if done.returncode == 3:
        return None
    if done.returncode:
        raise RuntimeError(done.stderr)
    line = done.stdout.splitlines()[-1]
    print(workload, name, line, file=sys.stderr)
    return dict(zip(("time", "runs", "loglike", "peak"), map(float, line.split()), strict=True))


def shown(one):
    return f"{one['time']:.3g} s, {one['peak'] / 1e6:,.0f} MB ({one['runs']:.0f})"


def compared(title, own, peer, theirs):
    if theirs is None:
        return [title, shown(own), peer, "skipped: not installed", "", ""]
    ratio, gain = theirs["time"] / own["time"], own["loglike"] - theirs["loglike"]
    if peer in ("glum", "pyfixest"):
        assert abs(gain) < 1e-5, f"{title}: {peer}'s slope differs by {gain}"
        return [title, shown(own), peer, shown(theirs), f"{ratio:.1f}", f"slope: {abs(gain):.0e}"]
    if title.startswith(
        "Random"
    ):  # its figure is Laplace's approximation, and ours is the integral
        gain = np.nan
    if peer.endswith("iterative"):  # its log-likelihood is a stochastic estimate
        gain = np.nan
    is_penalised = peer.startswith(("mgcv", "glmnet"))  # then neither fit maximises it
    assert is_penalised or not gain < -1e-3, (
        f"{title}: {peer} reached a log-likelihood higher by {-gain}"
    )
    gain = "" if np.isnan(gain) else f"{round(gain, 4) + 0:+.4f}"
    return [title, shown(own), peer, shown(theirs), f"{ratio:.1f}", gain]


def contest(workloads):
    """Return the table's rows, and its text with the notes."""
    rows, notes = [], []
    for workload in workloads:
        title, make, formula, runs, peers = (WORKLOADS | RANDOM | PENALISED)[workload]
        with tempfile.TemporaryDirectory() as folder:
            data, path = make(), f"{folder}/data"
            data.to_numpy(float).T.tofile(path)
            arguments = [formula, path, ",".join(data.columns), str(runs), str(PATIENCE)]
            own = measure("robustmix", workload, arguments)
            if workload in WITH_ROBUST:
                robust = measure("robust", workload, arguments)
                ratio = robust["time"] / own["time"]
                notes.append(f'{title}, `"robust"`: {shown(robust)}, or {ratio:.1f} times `"ml"`.')
            if workload == "zip":
                unit = measure("pass", workload, arguments)["time"]
                notes.append(
                    f"One plain NumPy pass over the million rows takes {unit:.3f} s. "
                    f'`"ml"` costs {own["time"] / unit:.1f} such passes, formula included, and '
                    f'`"robust"` {robust["time"] / unit:.0f}.'
                )
            rows += [] if peers else [[title, shown(own), "", "", "", ""]]
            for peer in peers:
                theirs = measure(peer, workload, arguments)
                rows.append(compared(title, own, peer, theirs))
            if workload == "factors":
                inflated = w.factors(200_000, (300, 50, 12), inflated=True)
                inflated.to_numpy(float).T.tofile(path)
                for zeros, terms in (("x0", "one covariate"), (formula[4:], "all terms")):
                    own = measure("robustmix", "zip", [f"{formula} | {zeros}", *arguments[1:]])
                    notes.append(
                        f"A ZIP on that design, with {terms} in the zero part: {shown(own)}."
                    )
            if workload == "small":
                each = measure("bootstrap", workload, [*arguments[:3], "5", str(PATIENCE)])
                each |= {"time": each["time"] / REPLICATES, "loglike": np.nan}
                rows.append(compared("A bootstrap replicate of it", each, "pscl", theirs))
    header = [
        "Workload",
        "robustmix",
        "Peer",
        "Its figures",
        "Times as fast",
        "Log-likelihood gained",
    ]
    return rows, table(header, rows) + "\n" + "".join(f"- {note}\n" for note in notes)


def main(chosen):
    if not chosen:
        rows, text = contest(WORKLOADS)
        publish("speed", "peers", text)
        plot([row for row in rows if row[4]])
    tables = {"random": ("random effects", RANDOM), "penalised": ("penalised", PENALISED)}
    for name in [own for own in chosen or tables if own in tables]:
        publish("speed", tables[name][0], contest(tables[name][1])[1])
    if others := [own for own in chosen if own not in tables]:
        print(contest(others)[1])


def plot(rows):
    import matplotlib.pyplot as plt

    ax = plt.subplots(figsize=(8, 5.4), layout="constrained")[1]
    labels = [f"{row[0]}, against {row[2]}" for row in rows]
    bars = ax.barh(labels, [float(row[4]) for row in rows], color="#56B4E9")
    ax.bar_label(bars, padding=10)
    ax.set(xscale="log", xlim=(1, 1000), xlabel="times as fast")
    ax.invert_yaxis()
    ax.figure.savefig(DOCS / "speed.png", dpi=100)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--contestant"]:
        contestant(*sys.argv[2:])
    else:
        main(sys.argv[1:])
