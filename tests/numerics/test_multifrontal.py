"""The sparse factorisation, against the same matrix written out."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from robustmix.numerics import multifrontal
from robustmix.numerics.multifrontal import Factors, Pattern

ROWS = 400


def groupings(kind, rng):
    fine, other, third = (rng.permutation(ROWS) % levels for levels in (80, 30, 4))
    return {
        "single": ([fine], [2], 0),
        "crossed": ([other, fine, third], [1, 2, 2], 38),
        "nested": ([fine // 20, fine, fine // 4], [1, 1, 2], 0),
        "both": ([other, fine // 4, fine, fine // 20], [2, 2, 1, 1], 60),
        "sparse": ([np.arange(ROWS) // 2, rng.permutation(ROWS) // 3], [1, 1], 134),
    }[kind]


@pytest.mark.parametrize("kind", ["single", "crossed", "nested", "both", "sparse"])
def test_solves_inverse_entries_and_roots(kind, monkeypatch):
    monkeypatch.setattr(multifrontal, "_CHUNK", 1500)
    rng = np.random.default_rng(0)
    codes, sizes, corner = groupings(kind, rng)
    pattern = Pattern.of(codes, sizes)
    assert pattern.corner == corner
    values, z = rng.normal(size=(sum(sizes), ROWS)), np.zeros((ROWS, pattern.size))
    for index, own in zip(pattern.index, values, strict=True):
        z[np.arange(ROWS), index] = own
    inverse = np.linalg.inv(np.eye(pattern.size) + z.T @ z)

    factors = Factors.of(pattern, pattern.assemble(lambda j, k: values[j] * values[k]))
    assert -2 * np.log(factors.pivots).sum() == pytest.approx(np.linalg.slogdet(inverse)[1])
    vector = rng.normal(size=pattern.size)
    assert_allclose(factors.solve(vector), inverse @ vector, atol=1e-12)
    entries = factors.inverse()
    for (j, one), (k, other) in product(enumerate(pattern.index), repeat=2):
        assert_allclose(pattern.lookup(entries, j, k), inverse[one, other], atol=1e-12)
    coupling, root = (own.toarray() for own in factors.as_sparse())
    root = np.linalg.solve(np.eye(pattern.size) + coupling, root)
    assert_allclose(root @ root.T, inverse, atol=1e-12)
