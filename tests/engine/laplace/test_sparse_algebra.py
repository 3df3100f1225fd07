"""Pattern finding, colouring and both factorisations, against dense NumPy."""

import jax
import numpy as np
import pytest
from scipy import sparse

from jjm.engine.compiling.program import program
from jjm.engine.laplace.banded import Banded
from jjm.engine.laplace.plan import Sparsity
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


def planned(name, size):
    matrix = positive_definite(PATTERNS[name][0](size))
    return matrix.toarray(), Sparsity.of(symmetric_pattern(lambda vectors: vectors @ matrix, size))


@pytest.mark.parametrize("size", [9, 201])
@pytest.mark.parametrize("name", PATTERNS)
def test_the_hosts_factor_matches_dense_algebra(name, size):
    dense, sparsity = planned(name, size)
    assert sparsity.plan.count <= PATTERNS[name][1]
    products = (np.arange(sparsity.plan.count)[:, None] == sparsity.plan.colour) @ dense
    dense, right = dense[np.ix_(sparsity.members, sparsity.members)], np.cos(np.arange(size))
    rows, columns, values = sparsity.rows, sparsity.columns, products.take(sparsity.source)
    factor = Banded.of(rows, columns, values, size, sparsity.length).factor()
    np.testing.assert_allclose(factor.solve(right), np.linalg.solve(dense, right), atol=1e-12)
    np.testing.assert_allclose(
        factor.inverse().at(rows, columns), np.linalg.inv(dense)[rows, columns], atol=1e-12
    )
    assert Banded.of(rows, columns, -values, size, sparsity.length).factor() is None


@pytest.mark.parametrize("name", PATTERNS)
def test_the_compiled_factor_matches_dense_algebra(name):
    dense, sparsity = planned(name, 45)
    right, kept = np.cos(np.arange(45)), np.arange(45) % 4 > 0

    @program(once=True)
    def algebra(plan):
        matrix = plan.matrix(plan.seeds() @ dense).keeping(plan.to_slots(kept))
        factor, vector = matrix.factor(), plan.to_slots(right)
        times, solved = map(plan.from_slots, (matrix.times(vector), factor.solve(vector)))
        return times, solved, factor.log_determinant, plan.weights(factor.inverse()), plan.seeds()

    times, solved, log_determinant, weights, seeds = jax.device_get(algebra(sparsity.plan))
    held = np.where(np.outer(kept, kept), dense, np.eye(45))
    np.testing.assert_allclose(times, held @ right, atol=1e-12)
    np.testing.assert_allclose(solved, np.linalg.solve(held, right), atol=1e-12)
    assert log_determinant == pytest.approx(np.linalg.slogdet(held)[1], rel=1e-12)
    other = np.sin(dense)  # any matrix of this pattern
    assert np.vdot(weights, seeds @ other) == pytest.approx(np.trace(np.linalg.solve(held, other)))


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
    assert Sparsity.of(pattern).plan.count <= most_colours


def test_full_rows_are_left_to_the_caller():
    matrix = sparse.vstack([chain(1000, (0, 7)), np.ones((1, 1000))]).tocsr()
    known, unknown = sparse_rows(lambda vectors: vectors @ matrix.T, 1000)
    assert 1000 in unknown and unknown.size < 100
    confirmed = np.delete(np.arange(1001), unknown)
    assert abs(known[confirmed] - matrix[confirmed]).max() < 1e-12
