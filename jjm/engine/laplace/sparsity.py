"""The entries of a sparse matrix that is known only through its products with vectors.

Columns are dealt at random into buckets. Each bucket gives two products: one with random weights, and one
with those times the column's number. Where a row has a single entry in the bucket, their ratio is that
number. Rounds go on until a product with a fresh random vector confirms the rows, so none is taken on trust.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from jjm.engine.definition.layout import Indices
from jjm.engine.optimising.curvature import Matrix

Multiply = Callable[[Matrix], Matrix]  # from vectors [count, columns] to their products [count, rows]

AGREEMENT = 1e-9  # the share of a row's product that may go unexplained
WHOLE = 1e-7  # a ratio this near to a whole number names a column
MOST_BUCKETS = 256
CHUNK = 16  # vectors held at a time
FEW_COLUMNS = 128  # up to which taking each alone is as cheap


def probe_vector(size: int, generator: np.random.Generator) -> Any:
    """Random weights, none of them near zero."""
    return generator.uniform(1.0, 2.0, size) * generator.choice([-1.0, 1.0], size)


def unit_vectors(which: Indices, size: int) -> Iterator[tuple[Indices, Matrix]]:
    """Some rows of the identity, a few at a time."""
    for first in range(0, which.size, CHUNK):
        part = which[first : first + CHUNK]
        yield part, (part[:, None] == np.arange(size)).astype(float)


def sparse_rows(multiply: Multiply, size: int) -> tuple[Any, Indices]:
    """The confirmed rows as a sparse matrix, and the numbers of the others, which it leaves empty.

    It stops when those are cheaper to take one by one. A row that is not finite counts as empty.
    """
    generator = np.random.default_rng(0)
    probe = probe_vector(size, generator)
    wanted = multiply(probe[None])[0]
    unknown = np.flatnonzero(np.isfinite(wanted) & (wanted != 0))
    keys, values, buckets = np.zeros(0, dtype=int), np.zeros(0), 4
    while unknown.size > 2 * buckets and size > 2 * buckets:
        found = [(keys, values), *_lone_entries(multiply, size, unknown, buckets, generator)]
        keys, first = np.unique(np.concatenate([each for each, _ in found]), return_index=True)
        values = np.concatenate([each for _, each in found])[first]
        terms = values * probe[keys % size]
        explained, scale = (np.bincount(keys // size, each, wanted.size) for each in (terms, np.abs(terms)))
        before, unknown = unknown.size, unknown[(np.abs(wanted - explained) > AGREEMENT * scale)[unknown]]
        if buckets == MOST_BUCKETS and unknown.size > 0.9 * before:
            break
        buckets = min(2 * buckets, MOST_BUCKETS)
    kept = ~np.isin(keys // size, unknown)
    return coo_array((values[kept], np.divmod(keys[kept], size)), (wanted.size, size)).tocsr(), unknown


def _lone_entries(
    multiply: Multiply, size: int, rows: Indices, buckets: int, generator: np.random.Generator
) -> Iterator[tuple[Indices, Any]]:
    """One round's entries, as `row * size + column` and value."""
    bucket, weight = generator.integers(buckets, size=size), probe_vector(size, generator)
    for first in range(0, buckets, CHUNK // 2):
        numbers = np.arange(first, min(first + CHUNK // 2, buckets))
        vectors = (numbers[:, None] == bucket) * weight
        plain, numbered = np.split(multiply(np.vstack([vectors, vectors * np.arange(size)]))[:, rows], 2)
        at, row = np.nonzero(plain)
        with np.errstate(all="ignore"):
            ratio = numbered[at, row] / plain[at, row]
            column = np.clip(np.rint(np.nan_to_num(ratio)), 0, size - 1).astype(int)
        lone = (np.abs(ratio - column) < WHOLE) & (bucket[column] == numbers[at])
        yield (rows[row] * size + column)[lone], (plain[at, row] / weight[column])[lone]


def symmetric_pattern(multiply: Multiply, size: int) -> Any:
    """Where a symmetric matrix is not zero, as a sparse boolean matrix with a full diagonal."""
    everything = np.arange(size)
    pairs, unknown = [(everything, everything)], everything
    if size > FEW_COLUMNS:
        known, unknown = sparse_rows(multiply, size)
        pairs.append(known.nonzero())
    for part, vectors in unit_vectors(unknown, size):
        at, columns = np.nonzero(np.nan_to_num(multiply(vectors)))
        pairs.append((part[at], columns))
    rows, columns = (np.concatenate(each) for each in zip(*pairs, strict=True))
    pattern = coo_array((np.ones(rows.size, dtype=bool), (rows, columns)), (size, size)).tocsr()
    return pattern + pattern.T
