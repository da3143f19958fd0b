"""Sparse matrices, low-rank ones and designs with codes, as NumPy arrays in dicts."""

from typing import Any

from scipy import sparse

from robustmix.numerics.design import FactorTerm, TermDesign
from robustmix.numerics.low_rank import LowRank


def pack_matrix(matrix: Any) -> Any:
    """Return a NumPy matrix as it is, and any other as a dict whose keys tell its kind."""
    if isinstance(matrix, TermDesign):
        factors = [(t.name, t.codes, pack_matrix(t.contrast), t.values) for t in matrix.factors]
        return {"numeric": matrix.numeric, "columns": matrix.columns, "factors": factors}
    if isinstance(matrix, LowRank):
        return {"base": pack_matrix(matrix.base), "left": matrix.left, "right": matrix.right}
    if sparse.issparse(matrix):
        own = matrix.tocsr()
        return {"csr": (own.data, own.indices, own.indptr), "shape": tuple(map(int, own.shape))}
    return matrix


def unpack_matrix(packed: Any) -> Any:
    if not isinstance(packed, dict):
        return packed
    if "factors" in packed:
        factors = (FactorTerm(n, c, unpack_matrix(m), v) for n, c, m, v in packed["factors"])
        return TermDesign(packed["numeric"], packed["columns"], tuple(factors))
    if "base" in packed:
        return LowRank(unpack_matrix(packed["base"]), packed["left"], packed["right"])
    return sparse.csr_array(packed["csr"], shape=packed["shape"])
