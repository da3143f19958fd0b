"""The EM iteration (Dempster, Laird & Rubin, 1977), for many starts at once."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from robustmix._typing import Array
from robustmix.numerics.threads import on_workers


@dataclass(frozen=True)
class Runs:
    """The parameters, objective and posteriors of several runs, along every array's first axis."""

    params: tuple[Array, ...]
    values: Array
    posteriors: Array

    def __getitem__(self, chosen: Array | slice | int) -> Runs:
        params = tuple(array[chosen] for array in self.params)
        return Runs(params, self.values[chosen], self.posteriors[chosen])

    @staticmethod
    def join(several: Sequence[Runs]) -> Runs:
        arrays = zip(*((*one.params, one.values, one.posteriors) for one in several), strict=True)
        *params, values, posteriors = map(np.concatenate, arrays)
        return Runs(tuple(params), values, posteriors)


def iterate(
    step: Callable[[Runs], Runs],
    is_moving: Callable[[Runs, Runs], Array],
    runs: Runs,
    *,
    least: int = 1,
    most: int,
) -> Runs:
    """Step each run ``least`` times, and then for as long as it moves, up to ``most`` times."""
    numbers, finished, order = np.arange(len(runs.values)), [], []
    for iteration in range(1, most + 1):
        before, runs = runs, step(runs)
        if iteration >= least and not (going := is_moving(before, runs)).all():
            finished.append(runs[~going])
            order.append(numbers[~going])
            runs, numbers = runs[going], numbers[going]
        if not numbers.size:
            break
    return Runs.join([*finished, runs])[np.argsort(np.concatenate([*order, numbers]))]


class MixtureEM(ABC):
    """A subclass gives the densities and the M step. Arrays are runs by components by units."""

    log_floor = -300.0  # no posterior is quite zero, so an empty component still has an M step

    @abstractmethod
    def log_joint(self, runs: Runs) -> tuple[Array, Any]:
        """Return the log of each prior times its density, and whatever the M step can reuse."""

    @abstractmethod
    def maximise(self, runs: Runs, log_densities: Array, posteriors: Array, reused: Any) -> Runs:
        """Take the M step, given the E step's mixture densities and posteriors."""

    def is_moving(self, before: Runs, after: Runs) -> Array:
        """Say which runs need another step. By default all take every step that is allowed."""
        return np.ones(len(after.values), dtype=bool)

    def normalise(self, logs: Array) -> tuple[Array, Array]:
        """Return log(sum(exp(logs))) over the components, and each one's share of the sum."""
        peak = logs.max(axis=1, keepdims=True)
        heights = np.exp((logs - peak).clip(self.log_floor, 0.0))
        total = heights.sum(axis=1, keepdims=True)
        return peak + np.log(total), heights / total

    def step(self, runs: Runs) -> Runs:
        joint, reused = self.log_joint(runs)
        return self.maximise(runs, *self.normalise(joint), reused)

    def run(self, runs: Runs, *, least: int = 1, most: int, batch: int | None = None) -> Runs:
        """Iterate all runs together, or ``batch`` at a time on joblib's workers."""
        to_the_end = partial(iterate, self.step, self.is_moving, least=least, most=most)
        if batch is None:
            return to_the_end(runs)
        batches = [runs[i : i + batch] for i in range(0, len(runs.values), batch)]
        return Runs.join(list(on_workers(to_the_end, batches)))
