"""A mean that is any smooth function of its parameters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from robustmix._typing import Array, Numeric
from robustmix.families.links import Derivatives
from robustmix.numerics.autodiff import Jet

_ELEMENTARY: dict[str, Callable[[Numeric], Derivatives]] = {
    "negative": lambda x: (-x, -1.0, 0.0),
    "positive": lambda x: (x, 1.0, 0.0),
    "absolute": lambda x: (np.abs(x), np.sign(x), 0.0),
    "exp": lambda x: (np.exp(x),) * 3,
    "expm1": lambda x: (np.expm1(x), np.exp(x), np.exp(x)),
    "log": lambda x: (np.log(x), 1 / x, -1 / x**2),
    "log1p": lambda x: (np.log1p(x), 1 / (1 + x), -1 / (1 + x) ** 2),
    "log2": lambda x: (np.log2(x), 1 / x / np.log(2), -1 / x**2 / np.log(2)),
    "log10": lambda x: (np.log10(x), 1 / x / np.log(10), -1 / x**2 / np.log(10)),
    "sin": lambda x: (np.sin(x), np.cos(x), -np.sin(x)),
    "cos": lambda x: (np.cos(x), -np.sin(x), -np.cos(x)),
    "tanh": lambda x: (t := np.tanh(x), 1 - t * t, -2 * t * (1 - t * t)),
    "arctan": lambda x: (np.arctan(x), 1 / (1 + x * x), -2 * x / (1 + x * x) ** 2),
    "expit": lambda x: (p := (1 + np.tanh(x / 2)) / 2, p * (1 - p), p * (1 - p) * (1 - 2 * p)),
}
_POWERS = {"sqrt": 0.5, "square": 2.0, "reciprocal": -1.0}


class Traced(NDArrayOperatorsMixin):
    """A number or array that keeps its first two derivatives through NumPy's functions."""

    def __init__(self, jet: Jet) -> None:
        self.jet = jet

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name, jets = ufunc.__name__, [_jet(value) for value in inputs]
        if name in _ELEMENTARY:
            return Traced(jets[0].compose(*_ELEMENTARY[name](jets[0].value)))
        if name in _POWERS:
            return Traced(_power(jets[0], Jet(_POWERS[name])))
        if name in ("less", "less_equal", "greater", "greater_equal"):
            return ufunc(*(jet.value for jet in jets))
        if name in _BINARY and method == "__call__":
            return Traced(_BINARY[name](*jets))
        raise ValueError(
            f"{name}() of a parameter cannot be differentiated; use arithmetic, exp or log"
        )

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is not np.where:
            raise ValueError(f"{function.__name__}() of a parameter cannot be differentiated")
        return Traced(_select(args[0], _jet(args[1]), _jet(args[2])))


def _jet(value: Any) -> Jet:
    return value.jet if isinstance(value, Traced) else Jet(np.asarray(value, dtype=float))


def _product(a: Jet, b: Jet) -> Jet:
    cross = Jet(0.0)
    for i, left in a.gradient.items():
        for j, right in b.gradient.items():
            cross += Jet(0.0, {}, {(min(i, j), max(i, j)): left * right * (1 + (i == j))})
    return a.compose(a.value * b.value, b.value, 0.0) + b.compose(0.0, a.value, 0.0) + cross


def _power(base: Jet, exponent: Jet) -> Jet:
    x, power = base.value, exponent.value
    if exponent.gradient:
        log = base.compose(*_ELEMENTARY["log"](np.where(x == 0, 1.0, x)))
        product = _product(log, exponent)
        return product.compose(*(x**power,) * 3)
    slopes = power * x ** (power - 1), power * (power - 1) * x ** (power - 2)
    # A dose of zero under a root has no slope, but no parameter moves it either.
    return base.compose(x**power, *(np.where(np.isfinite(s) | (x != 0), s, 0.0) for s in slopes))


def _select(condition: Array, a: Jet, b: Jet) -> Jet:
    return a.map(lambda v: np.where(condition, v, 0.0)) + b.map(
        lambda v: np.where(condition, 0.0, v)
    )


_BINARY: dict[str, Callable[[Jet, Jet], Jet]] = {
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: a + b.map(np.negative),
    "multiply": _product,
    "divide": lambda a, b: _product(a, _power(b, Jet(-1.0))),
    "power": _power,
    "maximum": lambda a, b: _select(a.value >= b.value, a, b),
    "minimum": lambda a, b: _select(a.value <= b.value, a, b),
}


@dataclass(frozen=True)
class Curve:
    """``function`` takes a list of parameters and a matrix of variables.

    It is given ``basis @ params``, so that solvers can have a scale of their own.
    """

    function: Callable[[Sequence[Any], Array], Any]
    start: Array
    basis: Array

    def value(self, params: Array, variables: Array) -> Array:
        return self.function(list(self.basis @ params), variables) + np.zeros(len(variables))

    def jacobian(self, params: Array, variables: Array) -> Array:
        gradient, zeros = self._traced(params, variables).gradient, np.zeros(len(variables))
        return (
            np.column_stack([gradient.get(j, 0.0) + zeros for j in range(len(params))]) @ self.basis
        )

    def second(self, params: Array, variables: Array, factors: Array) -> Array:
        """Return the sum of the rows' Hessians, each times its factor."""
        total = np.zeros((len(params), len(params)))
        for (i, j), entry in self._traced(params, variables).hessian.items():
            total[i, j] = total[j, i] = np.sum(factors * entry)
        return self.basis.T @ total @ self.basis

    def _traced(self, params: Array, variables: Array) -> Jet:
        inputs = [Traced(Jet(value, {j: 1.0})) for j, value in enumerate(self.basis @ params)]
        return _jet(self.function(inputs, variables))
