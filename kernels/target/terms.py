"""Log-densities as sums of terms g(A(x - origin)), the form that the compiled loop evaluates."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from daslice.kernels.arrays import Array, finite_array
from daslice.kernels.errors import InputError
from daslice.kernels.target.frame import Frame

LogDensity = Callable[[Array], Any]
# Writes A·v into a row of `out` for each row v of its first argument.
LinearMap = Callable[[Array, Array], Any]


@dataclass(frozen=True)
class CompiledFunction:
    """A function with `native.TERM_SIGNATURE`, and its parameters."""

    source: Callable[..., float]
    parameters: Array

    @property
    def address(self) -> int:
        return _compile(self.source).address

    def __call__(self, image: Array) -> float:
        zeros = np.zeros(len(image))
        p, q, parameters = (array.ctypes.data for array in (image, zeros, self.parameters))
        return _caller(self.source)(1.0, p, 0.0, q, len(image), parameters)


@dataclass(frozen=True)
class Term:
    """g(A(x - origin)), where A has `size` rows and is applied by `apply`."""

    g: LogDensity
    apply: LinearMap
    size: int
    origin: Array | float = 0.0

    def image(self, x: Array) -> Array:
        out = np.empty((1, self.size))
        self.apply((np.asarray(x, dtype=np.float64) - self.origin)[None], out)
        return out[0]

    def __call__(self, x: Array) -> Any:
        return self.g(self.image(x))


def linear_model(matrix: ArrayLike, g: LogDensity) -> LogDensity:
    """The log-likelihood x -> g(matrix @ x), in a form that the samplers evaluate faster.

    They multiply by the matrix once a step, in blocks, instead of once an evaluation.
    """
    rows = finite_array(matrix, "the matrix")
    if rows.ndim != 2 or rows.size == 0:
        raise InputError(f"the matrix must have rows and columns, not shape {rows.shape}")
    if not callable(g):
        raise InputError(f"g must be a function of matrix @ x, not {type(g).__name__}")
    return Term(g, functools.partial(_multiply, np.ascontiguousarray(rows.T)), len(rows))


def _multiply(transposed: Array, vectors: Array, out: Array) -> None:
    if vectors.shape[1] != len(transposed):
        raise InputError(
            f"x has shape ({vectors.shape[1]},), but the matrix has shape {transposed.T.shape}"
        )
    np.matmul(vectors, transposed, out=out)


def whitened_term(frame: Frame, g: CompiledFunction) -> Term:
    """g of the frame's coordinates."""

    def apply(vectors: Array, out: Array) -> None:
        out[:] = frame.whiten_directions(vectors)

    return Term(g, apply, len(frame.centre), frame.centre)


def prior_term(prior: Frame) -> Term:
    return whitened_term(prior, CompiledFunction(_standard_normal, np.zeros(1)))


def radial_function(power: float, shift: float) -> CompiledFunction:
    """w -> power · log(shift + |w|²): minus the log of a polar or Student-t reference density."""
    return CompiledFunction(_radial, np.array([power, shift], dtype=np.float64))


def _standard_normal(a: float, p: Array, b: float, q: Array, size: int, unused: Array) -> float:
    squares = 0.0
    for i in range(size):
        squares += (a * p[i] + b * q[i]) ** 2
    return -0.5 * squares


def _radial(a: float, p: Array, b: float, q: Array, size: int, parameters: Array) -> float:
    squares = parameters[1]
    for i in range(size):
        squares += (a * p[i] + b * q[i]) ** 2
    return parameters[0] * math.log(squares)


@functools.cache
def _compile(source: Callable[..., float]) -> Any:
    from daslice.kernels.engine.jit import c_function
    from daslice.kernels.engine.native import TERM_SIGNATURE

    return c_function(source, TERM_SIGNATURE)


@functools.cache
def _caller(source: Callable[..., float]) -> Callable[..., float]:
    from ctypes import CFUNCTYPE, c_double, c_int64, c_void_p

    prototype = CFUNCTYPE(c_double, c_double, c_void_p, c_double, c_void_p, c_int64, c_void_p)
    return prototype(_compile(source).address)
