"""The posterior in JAX, and NumPyro's No-U-Turn sampler on it.

The sampler moves a point whose posterior is roughly standard normal. That changes only how well it
mixes: the density below is exact.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid
from jax.scipy.special import log_ndtr
from numpyro import diagnostics
from numpyro.infer.hmc import hmc
from scipy import special, stats

from robustmix._typing import Array
from robustmix.families.base import Family, Parameters
from robustmix.families.poisson import log_base_measure
from robustmix.numerics.threads import on_threads

Data = Mapping[str, Any]
Kind = tuple[Family, str, str]  # the family, its link and the zero part's link

_BOTH_LOGS = {  # of a probability and of its complement
    "logit": lambda eta: (log_sigmoid(eta), log_sigmoid(eta) - eta),
    "probit": lambda eta: (log_ndtr(eta), log_ndtr(-eta)),
    "cloglog": lambda eta: (jnp.log(-jnp.expm1(-jnp.exp(eta))), -jnp.exp(eta)),
}


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _kernel_by_callback(family: Family, inputs: Any) -> Any:
    """Do `Family.log_kernel` by calling the family's NumPy code, on a stack of its arguments."""
    return _call_family(family, inputs)[0]


@_kernel_by_callback.defjvp
def _kernel_with_slope(family: Family, primals: Any, tangents: Any) -> tuple[Any, Any]:
    outputs = _call_family(family, primals[0])
    return outputs[0], (outputs[1:] * tangents[0][:2]).sum(axis=0)


def _call_family(family: Family, inputs: Any) -> Any:
    """From a stack of theta, tau, y and trials, return the kernel and its slopes in the first two.

    The floats travel as pairs of integers: JAX may call back on a thread that is in 32-bit mode.
    """

    @np.errstate(all="ignore")
    def evaluate(bits: Array) -> Array:
        theta, tau, y, trials = np.array(bits).view(float)[..., 0]
        at = Parameters(theta, tau[0], trials if family.has_trials else None)
        jet = family.log_density(y, at)
        slopes = (jet.gradient.get(key, 0.0) + 0 * y for key in range(2))
        return np.stack([jet.value - log_base_measure(y, at.trials), *slopes])[..., None].view("u4")

    bits = jax.lax.bitcast_convert_type(inputs, jnp.uint32)
    return jax.lax.bitcast_convert_type(jax.pure_callback(evaluate, bits[:3], bits), jnp.float64)


def _log_counts(kind: Kind, rows: Data, eta: Any, tau: Any) -> Any:
    """Return the family's log density, less its base measure. Rows without a ``y`` are zeros."""
    family, y, trials = kind[0], rows.get("y", 0.0), rows.get("trials", 1.0)
    theta: Any = _BOTH_LOGS[kind[1]](eta) if family.has_trials else eta
    if family.log_kernel is not None:
        return family.log_kernel(jnp, jax.scipy.special, y, theta, tau, trials)
    theta = theta[0] - theta[1] if family.has_trials else theta
    inputs = jnp.stack(jnp.broadcast_arrays(theta, tau, y, trials))
    return _kernel_by_callback(family, inputs) if eta.size else eta


def _linear(rows: Data, part: str, coefficients: Any, effects: list[Any]) -> Any:
    eta = coefficients @ rows[part] + rows[f"{part}_offset"]
    return eta + effects[0][rows["areas"]] if effects else eta


def _log_likelihood(kind: Kind, data: Data, params: Any, effects: list[Any]) -> Any:
    total = data["constant"]
    for rows in (data["zeros"], data["others"]):
        split = len(rows["main"])
        eta = _linear(rows, "main", params[:split], effects[:1])
        logs = _log_counts(kind, rows, eta, params[-1] if kind[0].dispersion else 0.0)
        if "mixing" in rows:
            odds = _linear(rows, "mixing", params[split : split + len(rows["mixing"])], effects[1:])
            logs = _with_zeros(kind[2], odds, logs, are_zeros="y" not in rows)
        total += rows["weights"] @ logs
    return total


def _with_zeros(link: str, odds: Any, logs: Any, *, are_zeros: bool) -> Any:
    structural, rest = _BOTH_LOGS[link](odds)
    if not are_zeros:
        return logs + rest
    if link != "logit":
        return jnp.logaddexp(structural, rest + logs)
    ratio = jnp.exp(odds.clip(-300.0, 300.0))  # most rows are often zeros, so spare a log
    return jnp.log((ratio + jnp.exp(logs)) / (1 + ratio))


def _half_normal(log_value: Any, scale: Any) -> Any:
    return log_value - 0.5 * (jnp.exp(log_value) / scale) ** 2


def _posterior(kind: Kind, data: Data, point: Any) -> tuple[Any, tuple[Any, ...]]:
    """Return the log density; then the parameters, the areas' own, and the log-likelihood."""
    size = len(data["mode"])
    params, log_prior = data["mode"] + data["root"] @ point[:size], jnp.zeros(())
    effects, hyperparameters, fields = [], [], data.get("fields", ())
    for field, own in zip(
        fields, point[size:].reshape(len(fields), -1) if fields else (), strict=True
    ):
        # In the eigenvectors of the neighbour matrix, the effects are independent. Each is scaled
        # by its rough posterior spread, which suits weak data and strong data alike.
        log_sd, odds, scores = own[0], own[1], own[2:]
        variances = jnp.exp(2 * log_sd) / (
            jax.nn.sigmoid(-odds) + jax.nn.sigmoid(odds) * (1 - data["eigenvalues"])
        )
        shares = 1 / (1 + field["information"] * variances)
        amounts = scores * jnp.sqrt(shares * variances)
        params -= field["confounding"] @ amounts
        log_prior += 0.5 * jnp.sum(jnp.log(shares) - shares * scores**2)
        log_prior += _half_normal(log_sd, field["scale"]) + log_sigmoid(odds) + log_sigmoid(-odds)
        effects.append(data["patterns"] @ amounts)
        hyperparameters.append(jnp.array([jnp.exp(log_sd), jax.nn.sigmoid(odds)]))
    spatial = jnp.concatenate([jnp.zeros(0), *hyperparameters, *effects])
    log_prior -= 0.5 * jnp.sum((data["prior_matrix"] @ params - data["prior_centre"]) ** 2)
    if "tau_limit" in data:  # the map of `soft_limit`, whose Jacobian truncates the prior
        limit, side = data["tau_limit"]
        room = side * (params[-1] - limit)
        params = params.at[-1].set(limit + side * jax.nn.softplus(room))
        log_prior += log_sigmoid(room)
    if kind[0].dispersion and kind[0].is_poisson_gamma:
        log_prior += _half_normal(params[-1] / 2, data["dispersion"])
    elif kind[0].dispersion:
        log_prior -= 0.5 * (params[-1] / data["dispersion"]) ** 2
    log_likelihood = _log_likelihood(kind, data, params, effects)
    return log_likelihood + log_prior, (params, spatial, log_likelihood)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _chain(
    kind: Kind, warmup: int, draws: int, data: Data, acceptance: Any, start: Any, key: Any
) -> Any:
    initial, step = hmc(lambda point: -_posterior(kind, data, point)[0], algo="NUTS")
    state = initial(start, warmup, step_size=0.3, target_accept_prob=acceptance, rng_key=key)

    def advance(state: Any, _: Any) -> tuple[Any, Any]:
        state = step(state)
        return state, (*_posterior(kind, data, state.z)[1], state.diverging, state.energy)

    return [kept[warmup:] for kept in jax.lax.scan(advance, state, length=warmup + draws)[1]]


def sample(
    kind: Kind, data: Data, starts: Array, warmup: int, draws: int, acceptance: float, seed: int
) -> list[Array]:
    """Return parameters, the areas' own, log-likelihoods, divergences and energies, by chain."""

    def run(chain: int) -> list[Array]:
        with jax.enable_x64():  # for this thread only
            key = jax.random.fold_in(jax.random.PRNGKey(seed), chain)
            arguments = jax.tree.map(jnp.asarray, (data, acceptance, starts[chain]))
            return [np.asarray(kept) for kept in _chain(kind, warmup, draws, *arguments, key)]

    return [np.array(kept) for kept in zip(*on_threads(run, range(len(starts))), strict=True)]


def mixing(draws: Array) -> tuple[Array, Array]:
    """Return R-hat and the effective sample size of chains by draws (Vehtari et al., 2021).

    R-hat is ArviZ's: the larger of the split R-hats of the ranks, and of the ranks of the distances
    from the median, which shows chains that differ in spread.
    """
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    folded = np.abs(split - np.median(split, axis=(0, 1)))
    r_hat = np.maximum(*(diagnostics.gelman_rubin(_normal_scores(own)) for own in (split, folded)))
    return r_hat, diagnostics.effective_sample_size(_normal_scores(draws))


def _normal_scores(draws: Array) -> Array:
    ranks = stats.rankdata(draws.reshape(-1, draws.shape[2]), axis=0).reshape(draws.shape)
    return special.ndtri((ranks - 0.375) / (draws.shape[0] * draws.shape[1] + 0.25))
