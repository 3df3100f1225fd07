"""Pattern finding, colouring and the banded factor, against dense NumPy."""

import numpy as np
import pytest
from scipy import sparse

from jjm.engine.laplace.banded import Colouring
from jjm.engine.laplace.sparsity import sparse_rows, symmetric_pattern


def chain(size, lags=(1,)):
    return sum(sparse.eye_array(size, k=lag) for lag in lags)


def arrow(size):
    pattern = chain(size).tolil()
    pattern[[3, size // 2], :] = 1
    return pattern


PATTERNS = {  # and the most colours that each may take
    "diagonal": (lambda n: sparse.eye_array(n), 1),
    "chain": (chain, 3),
    "three lags": (lambda n: chain(n, (1, 2, 3)), 7),
    "three coupled states": (lambda n: sparse.kron(np.ones((3, 3)), chain(n // 3, (0, 1))), 13),
    "ring": (lambda n: chain(n, (1, n - 1)), 5),
    "chain with two global effects": (arrow, 5),
    "dense": (lambda n: sparse.csr_array(np.ones((n, n))), np.inf),
}


def positive_definite(pattern):
    generator, upper = np.random.default_rng(0), sparse.coo_array(pattern)
    upper.data = generator.uniform(0.1, 1.0, upper.nnz)
    matrix = upper + upper.T
    matrix = (matrix + sparse.diags_array(0.1 + matrix.sum(axis=1))).tocsr()
    shuffle = generator.permutation(matrix.shape[0])
    return matrix[shuffle][:, shuffle]


@pytest.mark.parametrize("size", [9, 201])
@pytest.mark.parametrize("name", PATTERNS)
def test_factor_matches_dense_algebra(name, size):
    build, most_colours = PATTERNS[name]
    matrix = positive_definite(build(size))
    colouring = Colouring(symmetric_pattern(lambda vectors: vectors @ matrix, size))
    assert colouring.count <= most_colours
    dense = matrix.toarray()[np.ix_(colouring.order, colouring.order)]
    products = colouring.vectors() @ dense
    banded, (rows, columns), right = colouring.matrix(products), dense.nonzero(), np.cos(np.arange(size))
    factor = banded.factor()
    np.testing.assert_allclose(banded.times(right), dense @ right, atol=1e-12)
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1], rel=1e-12)
    np.testing.assert_allclose(factor.solve(right), np.linalg.solve(dense, right), atol=1e-12)
    np.testing.assert_allclose(
        factor.inverse().at(rows, columns), np.linalg.inv(dense)[rows, columns], atol=1e-12
    )
    assert np.vdot(colouring.weights(factor.inverse()), products) == pytest.approx(size)  # the trace of I

    held = np.arange(size) % 4 == 0
    kept = np.linalg.slogdet(dense[np.ix_(~held, ~held)])[1]
    assert banded.holding(held).factor().log_determinant == pytest.approx(kept, rel=1e-12)
    assert banded.plus_diagonal(-1.01 * banded.diagonal * held).factor() is None


@pytest.mark.parametrize("name", [name for name in PATTERNS if name != "dense"])
def test_work_does_not_grow_with_size(name):
    build, most_colours = PATTERNS[name]
    matrix, counts = positive_definite(build(15_000)), []

    def multiply(vectors):
        counts.append(len(vectors))
        return vectors @ matrix

    pattern = symmetric_pattern(multiply, 15_000)
    assert (pattern != matrix.astype(bool)).nnz == 0
    assert sum(counts) < 700
    assert Colouring(pattern).count <= most_colours


def test_full_rows_are_left_to_the_caller():
    matrix = sparse.vstack([chain(1000, (0, 7)), np.ones((1, 1000))]).tocsr()
    known, unknown = sparse_rows(lambda vectors: vectors @ matrix.T, 1000)
    assert 1000 in unknown and unknown.size < 100
    confirmed = np.delete(np.arange(1001), unknown)
    assert abs(known[confirmed] - matrix[confirmed]).max() < 1e-12
