"""The Hellinger distance between smoothed data and a model, with its derivatives."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from robustmix._typing import Array
from robustmix.data.model_data import ModelData
from robustmix.estimators.equations import Equations, RowTerms, chain_rule
from robustmix.estimators.hellinger.bins import Atoms, Grid, Placement
from robustmix.estimators.hellinger.cells import Cells
from robustmix.likelihoods.likelihood import Likelihood
from robustmix.likelihoods.predictive import at_nodes
from robustmix.numerics.autodiff import Jet
from robustmix.numerics.blocks import BLOCK_ROWS, map_blocks
from robustmix.numerics.newton import Evaluation

_BLOCK_NUMBERS = 2**20  # in a block's rows by bins by parameters, to bound the memory
_TINY = 1e-280  # keeps the ratios of empty cells finite


@dataclass(frozen=True)
class Piece:
    """A block of rows at given parameters: its probabilities at the nodes and in the bins."""

    block: slice
    rows: ModelData
    members: Cells
    placement: Placement
    log_density: Jet
    at_nodes: Array
    in_bins: Array
    gradient: Array  # of `in_bins` in the parameters

    def by_cell(self, values: Array) -> Array:
        weighted = self.members.T @ (values.reshape(len(values), -1) * self.rows.weights[:, None])
        return weighted.reshape(-1, *values.shape[1:])

    def by_row(self, values: Array) -> Array:
        return (self.members @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


@dataclass(frozen=True)
class Criterion:
    """Minus 2 n H^2, which is on the scale of a log-likelihood.

    The model is smoothed over ``cells`` as the data is; or, if ``unsmoothed``, each row's own
    distribution is compared with its cells' frequencies. Empty bins cost ``penalty`` times their
    usual share. Any model of the same rows can take the place of ``likelihood`` and ``rows``.
    """

    likelihood: Likelihood
    rows: ModelData
    cells: Cells
    bins: Atoms | Grid
    penalty: float
    unsmoothed: bool
    frequencies: Array | None = None  # an estimate for each cell and bin, in place of the observed
    _nodes: dict[tuple[int, int], Placement] = field(default_factory=dict, init=False)

    @cached_property
    def counts(self) -> Array:
        """The observed weight in each cell and bin."""
        if self.frequencies is not None:
            return self.frequencies * self.sizes

        def of_block(block: slice) -> Array:
            observed = self._observed(block).collect(self.rows.weights[block, None])
            return self.cells[block].T @ observed

        return sum(map_blocks(of_block, self.rows), np.zeros(1))

    @cached_property
    def sizes(self) -> Array:
        return (self.cells.T @ self.rows.weights)[:, None] + _TINY

    def evaluate(self, params: Array) -> Evaluation:
        size = len(params)
        value = -2 * (1 + self.penalty) * self.rows.weights.sum()
        gradient, information = np.zeros(size), np.zeros((size, size))
        pieces = self._pieces(params)
        if not self.unsmoothed:
            expected, slopes, pieces = self._expected(params)
            gain, in_cells, curvature = self._gains(self.counts, expected)
            value, information = value + gain.sum(), _gram(slopes / expected[..., None], curvature)
        for piece in pieces:
            if self.unsmoothed:
                seen, probability = piece.by_row(self.counts / self.sizes), piece.in_bins + _TINY
                gain, in_bins, curvature = self._gains(seen, probability)
                value += piece.rows.weights @ gain.sum(axis=1)
                scores = piece.gradient / probability[..., None]
                information += _gram(scores, curvature * piece.rows.weights[:, None])
            else:
                in_bins = piece.by_row(in_cells)
            linear = self._linear_part(piece, params, in_bins)
            gradient, information = gradient + linear.gradient, information + linear.information
        return Evaluation(float(value), gradient, information)

    def _gains(self, observed: Array, expected: Array) -> tuple[Array, Array, Array]:
        """Return each bin's term, its slope in ``expected``, and minus its curvature in the log.

        Probabilities sum to one, so empty bins are accounted for without visiting them.
        """
        affinity, relief = np.sqrt(observed * expected), 2 * (1 - self.penalty) * (observed > 0)
        return 4 * affinity - relief * expected, 2 * np.sqrt(observed / expected) - relief, affinity

    def _linear_part(self, piece: Piece, params: Array, gradient: Array) -> Evaluation:
        """Differentiate the sum of ``gradient`` times the bins' probabilities."""
        mass = piece.placement.expand(gradient[..., None])[..., 0] * piece.at_nodes
        sums = piece.log_density.compose(mass, mass, mass).map(lambda values: values.sum(axis=1))
        terms = RowTerms.gradient_of(sums)
        return Equations(self.likelihood, piece.rows, lambda *_: terms).evaluate(params)

    def sandwich(self, params: Array, *, empirical: bool = False) -> tuple[Array, Array]:
        """Return the expected curvature, and the gradient's variance under the model.

        If ``empirical``, each row's influence on the gradient replaces that variance.
        """
        whole, size = replace(self, bins=self.bins.whole()), len(params)
        expected, slopes, pieces = whole._expected(params)
        leverage = slopes / expected[..., None]
        information = slopes.reshape(-1, size).T @ leverage.reshape(-1, size)
        if self.unsmoothed:
            leverage, information = np.zeros_like(slopes), np.zeros((size, size))
            for piece in whole._pieces(params):
                smoothed = piece.by_row(expected / self.sizes)
                scores = piece.gradient / (piece.in_bins + _TINY)[..., None]
                damping = np.sqrt(piece.in_bins / smoothed)
                leverage += piece.by_cell(scores * damping[..., None]) / self.sizes[..., None]
                information += _gram(scores, damping * smoothed * piece.rows.weights[:, None])

        variance, influences = np.zeros((size, size)), []
        for piece in pieces:
            in_bins = piece.by_row(leverage)
            at_nodes = piece.placement.expand(in_bins)
            mean = np.einsum("ij,ijk->ik", piece.at_nodes, at_nodes)
            if empirical:
                influences.append(whole._observed(piece.block).expand(in_bins)[:, 0] - mean)
            else:
                mass = piece.at_nodes * piece.rows.weights[:, None]
                variance += _gram(at_nodes - mean[:, None], mass)
        if empirical:
            return information, np.concatenate(influences) * self.weights(params)[:, None]
        return information, variance

    def weights(self, params: Array) -> Array:
        """Return the Hellinger weight of each row, from observed over expected at its response."""
        expected, _, pieces = self._expected(params)
        ratios = []
        for piece in pieces:
            seen, by_model = (piece.by_row(table / self.sizes) for table in (self.counts, expected))
            # A row that its own distribution rules out is not excused by its neighbours.
            table = np.stack([seen, np.minimum(by_model, 20 * piece.in_bins)], axis=2)
            seen, by_model = self._observed(piece.block).expand(table)[:, 0].T
            ratios.append(by_model / (seen + _TINY))
        root = np.sqrt(np.concatenate(ratios).clip(0, 1))
        return root * (2 - root)

    def _observed(self, block: slice) -> Placement:
        return self.bins.place(self.rows.y[block, None], block)

    def _expected(self, params: Array) -> tuple[Array, Array, Iterator[Piece]]:
        """Return the expected weight in each cell and bin, its gradient, and the pieces again."""
        expected, slopes, last = np.full(1, _TINY), np.zeros(1), []
        for piece in self._pieces(params):
            expected = expected + piece.by_cell(piece.in_bins)
            slopes = slopes + piece.by_cell(piece.gradient)
            last = [piece]
        return expected, slopes, iter(last) if last[0].block.start == 0 else self._pieces(params)

    def _pieces(self, params: Array) -> Iterator[Piece]:
        size = int(np.clip(_BLOCK_NUMBERS / self.bins.width / len(params), 16, BLOCK_ROWS))
        return map_blocks(lambda block: self._piece(params, block), self.rows, size)

    def _piece(self, params: Array, block: slice) -> Piece:
        rows, key = self.rows[block], (block.start, block.stop)
        placement = self._nodes.get(key) or self.bins.nodes(block)
        if len(self.rows) * self.bins.width < 4 * _BLOCK_NUMBERS:
            self._nodes[key] = placement
        predicted = self.likelihood.predict(params, rows)
        log_density = at_nodes(self.likelihood, predicted, rows, placement.y)
        probability = placement.weights * np.exp(log_density.value)
        slopes = {k: placement.collect(probability * d) for k, d in log_density.gradient.items()}
        gradient = np.zeros((len(rows), placement.size, len(params)))
        for k, slope in slopes.items():
            link = 1.0 if predicted[k].slope is None else predicted[k].slope
            columns = chain_rule(self.likelihood, params, rows, {k: link})
            for span in (own.span for own in self.likelihood.predictors[k].blocks):
                gradient[..., span] += slope[..., None] * columns[:, None, span]
        in_bins, members = placement.collect(probability), self.cells[block]
        return Piece(block, rows, members, placement, log_density, probability, in_bins, gradient)


def _gram(vectors: Array, weights: Array) -> Array:
    """Return the weighted sum of the outer products of vectors that lie along the last axis."""
    flat = vectors.reshape(-1, vectors.shape[-1])
    return (flat.T * weights.ravel()) @ flat
