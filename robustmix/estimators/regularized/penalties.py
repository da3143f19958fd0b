"""Penalties on the size t of a term. Each is a multiple of t, plus a smooth remainder."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from robustmix._typing import Array

_SCAD = 3.7  # Fan & Li's (2001) constant

# From sizes and alphas: the remainder, its slope over the size, and its second derivative.
Remainder = Callable[[Array, Array], tuple[Array, Array, Array]]


@dataclass(frozen=True)
class SizePenalty:
    """If it ``selects``, alpha t + remainder(t); otherwise the remainder alone."""

    title: str
    selects: bool
    remainder: Remainder
    is_unbiased: bool = False  # it aims at the unpenalised fit of the right terms


def _nothing(sizes: Array, _: Array) -> tuple[Array, Array, Array]:
    return 0 * sizes, 0 * sizes, 0 * sizes


def _square(sizes: Array, alphas: Array) -> tuple[Array, Array, Array]:
    return alphas * sizes**2 / 2, alphas, alphas


def _scad(sizes: Array, alphas: Array) -> tuple[Array, Array, Array]:
    """The whole penalty's slope falls from alpha at t = alpha to 0 at t = 3.7 alpha."""
    inside, beyond = np.clip(sizes - alphas, 0, (_SCAD - 1) * alphas), sizes - _SCAD * alphas
    value = -(inside**2) / (2 * (_SCAD - 1)) - alphas * beyond.clip(0)
    is_bent = (sizes > alphas) & (beyond < 0)
    return value, -inside / (_SCAD - 1) / (sizes + 1e-300), is_bent / (1 - _SCAD)


PENALTIES = {
    "lasso": SizePenalty("lasso", True, _nothing),
    "ridge": SizePenalty("ridge", False, _square),
    "scad": SizePenalty("SCAD", True, _scad, is_unbiased=True),
}
