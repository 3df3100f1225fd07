"""Sparse matrices whose values may depend on parameters, while their pattern is known beforehand."""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jjm.engine.definition.layout import Indices
from jjm.errors import InputError


class SparseMatrix:
    """A SciPy matrix in a form that JAX can scale, add and multiply by arrays."""

    __array_ufunc__ = None  # NumPy's numbers then leave a product to us
    rows: Indices
    columns: Indices
    values: jax.Array
    shape: tuple[int, int]

    def __init__(self, matrix: Any) -> None:
        if isinstance(matrix, SparseMatrix):
            self.__dict__.update(matrix.__dict__)
        elif is_scipy(matrix):
            entries = matrix.tocoo()
            self._set(entries.row, entries.col, entries.data, matrix.shape)
        elif np.ndim(matrix) != 2:
            raise InputError(f"a matrix is needed here, not an array of shape {np.shape(matrix)}")
        else:
            traced = isinstance(matrix, jax.core.Tracer)  # its zeros cannot be known
            rows, columns = np.nonzero(np.ones(matrix.shape) if traced else np.asarray(matrix))
            self._set(rows, columns, jnp.asarray(matrix)[rows, columns], np.shape(matrix))

    def _set(self, rows: Indices, columns: Indices, values: ArrayLike, shape: Any) -> "SparseMatrix":
        self.rows, self.columns = rows.astype(np.int64), columns.astype(np.int64)
        self.values, self.shape = jnp.asarray(values, dtype=float), shape
        return self

    @property
    def has_symmetric_pattern(self) -> bool:
        width = max(self.shape)
        return not np.setxor1d(self.rows * width + self.columns, self.columns * width + self.rows).size

    def __mul__(self, factor: ArrayLike) -> "SparseMatrix":
        if np.size(factor) != 1:
            raise InputError("a sparse matrix can be multiplied by one number with *, and by an array with @")
        values = self.values * jnp.reshape(factor, ())
        return SparseMatrix(self)._set(self.rows, self.columns, values, self.shape)

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> "SparseMatrix":
        return self * (1 / jnp.asarray(divisor))

    def __neg__(self) -> "SparseMatrix":
        return self * -1.0

    def __add__(self, matrix: Any) -> "SparseMatrix":
        other, width = SparseMatrix(matrix), self.shape[1]
        if other.shape != self.shape:
            raise InputError(f"matrices of shapes {self.shape} and {other.shape} cannot be added")
        own, others = self.rows * width + self.columns, other.rows * width + other.columns
        if np.array_equal(own, others):
            return other._set(self.rows, self.columns, self.values + other.values, self.shape)
        cells, slot = np.unique(np.concatenate([own, others]), return_inverse=True)
        values = jnp.zeros(cells.size).at[slot].add(jnp.concatenate([self.values, other.values]))
        return other._set(cells // width, cells % width, values, self.shape)

    __radd__ = __add__

    def __sub__(self, matrix: Any) -> "SparseMatrix":
        return self + -SparseMatrix(matrix)

    def __rsub__(self, matrix: Any) -> "SparseMatrix":
        return -self + matrix

    def __matmul__(self, array: ArrayLike) -> jax.Array:
        array = jnp.asarray(array)
        if array.shape[:1] != self.shape[1:]:
            raise InputError(
                f"a matrix of shape {self.shape} cannot multiply an array of shape {array.shape}"
            )
        terms = self.values.reshape((-1,) + (1,) * (array.ndim - 1)) * array[self.columns]
        return jnp.zeros((self.shape[0], *array.shape[1:])).at[self.rows].add(terms)


def is_scipy(value: object) -> bool:
    """Whether this is one of SciPy's sparse matrices, without loading SciPy to ask."""
    return hasattr(value, "tocoo") and hasattr(value, "nnz")


class _Traceable:
    """Marks a SciPy matrix whose arithmetic turns to `SparseMatrix` when it meets a parameter."""


@cache
def _traceable_class(scipy_class: type) -> type:
    def method(name: str) -> Any:
        def apply(matrix: Any, *others: Any, **options: Any) -> Any:
            if others and isinstance(others[0], jax.Array | SparseMatrix):
                return getattr(SparseMatrix(matrix), name)(*others)
            return traceable(getattr(scipy_class, name)(matrix, *others, **options))

        return apply

    names = ("__mul__", "__rmul__", "__truediv__", "__matmul__", "__add__", "__sub__", "transpose")
    return type(scipy_class.__name__, (scipy_class, _Traceable), {name: method(name) for name in names})


def traceable(setting: Any) -> Any:
    """A setting as a model's function gets it: a SciPy matrix stays one, but can also meet parameters."""
    if not is_scipy(setting) or isinstance(setting, _Traceable):
        return setting
    return _traceable_class(type(setting))(setting)  # type: ignore[arg-type]
