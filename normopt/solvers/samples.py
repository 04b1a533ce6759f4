"""The sampled problem that every solver takes.

The unknowns are real: ``X[k, i, j]`` is the coefficient of function k in entry (i, j) of Q, and is zero off the mask.
`solvers.sparse` has a second kind of stack, in which one axis of entries takes the place of the two axes (i, j).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from normopt.lti.arrays import Array, adjoint, or_one
from normopt.solvers.equations import Equations


@dataclass(frozen=True, eq=False)
class Samples:
    """T1, T2, T3 with the frequency as first axis, and the quadrature weight of each frequency."""

    T1: Array
    T2: Array
    T3: Array
    weights: Array

    def closed_loop(self, Q: Array) -> Array:
        return self.T1 + self.T2 @ Q @ self.T3

    def pulled_back(self, E: Array) -> Array:
        """``T2* E T3*``: the adjoint of ``Q -> T2 Q T3``."""
        return adjoint(self.T2) @ E @ adjoint(self.T3)

    def inner(self, first: Array, second: Array) -> float:
        return float(self.weights @ np.vecdot(_flat(first), _flat(second)).real)

    def scaled(self, factor: float) -> Samples:
        return Samples(factor * self.T1, factor * self.T2, self.T3, self.weights)

    def take(self, index: Array | slice) -> Samples:
        return Samples(self.T1[index], self.T2[index], self.T3[index], self.weights[index])

    @cached_property
    def left(self) -> Array:
        """``T2* T2``."""
        return adjoint(self.T2) @ self.T2

    @cached_property
    def right(self) -> Array:
        """``T3 T3*``."""
        return self.T3 @ adjoint(self.T3)


def combine(functions: Array, X: Array) -> Array:
    """The samples of the expansion with coefficients X."""
    return (functions @ _flat(X)).reshape(len(functions), *X.shape[1:])


def moments(functions: Array, values: Array) -> Array:
    """``Re sum_f conj(function_k) values``: the adjoint of `combine`."""
    return (functions.conj().T @ _flat(values)).real.reshape(functions.shape[1], *values.shape[1:])


def _flat(stack: Array) -> Array:
    return stack.reshape(len(stack), math.prod(stack.shape[1:]))


def scatter(x: Array, mask: Array) -> Array:
    """Coefficients from the vector of unknowns, which runs over the mask's entries for each function in turn."""
    X = np.zeros((x.size // max(int(mask.sum()), 1), *mask.shape))
    X[:, mask] = x.reshape(len(X), -1)
    return X


def gram(functions: Array, links: tuple[Array, ...], left: Array, right: Array, cross: Array | None = None) -> Array:
    """The upper triangle of the matrix on the unknowns (k, i, j) and (l, a, b) with the entries ::

        Re sum_f  conj(function_k) function_l left[i, a] right[b, j]  +  function_k function_l cross[j, a] cross[b, i]

    This is the Hessian of the H2 problem and the Schur complement of the H-infinity problem. It takes one matrix
    product for each k. `links` are the rows and the columns of the mask's entries.
    """
    rows, columns = links
    entries = len(rows)
    count, size = functions.shape
    terms = np.empty((2 if cross is None else 4, count, entries, entries))
    product = left[:, rows][:, :, rows] * right.swapaxes(1, 2)[:, columns][:, :, columns]
    terms[0], terms[1] = product.real, product.imag
    if cross is not None:
        product = cross[:, columns][:, :, rows]
        product = product * product.swapaxes(1, 2)
        terms[2], terms[3] = product.real, product.imag
    flat = terms.reshape(-1, entries * entries)
    H = np.zeros((size * entries, size * entries))
    for k in range(size):
        pairs = [functions[:, k].conj() * functions[:, k:].T, functions[:, k] * functions[:, k:].T]
        factors = np.hstack([part for pair in pairs[: 1 if cross is None else 2] for part in (pair.real, -pair.imag)])
        blocks = (factors @ flat).reshape(size - k, entries, entries)
        H[k * entries : (k + 1) * entries, k * entries : size * entries] = blocks.swapaxes(0, 1).reshape(entries, -1)
    return H


def gram_bytes(frequencies: int, functions: int, entries: int, equations: Equations | None = None) -> float:
    """Peak memory of forming and factoring `gram`."""
    return (16.0 if equations is None else 48.0) * (functions * entries) ** 2 + 80.0 * frequencies * entries**2


class Cholesky:
    """The factor of a positive semidefinite matrix, given by its upper triangle, which is overwritten.

    Directions that the closed loop barely feels make the matrix singular to rounding, so its diagonal is raised by
    the least relative amount that lets the factorization through. With `equations`, it solves within the directions
    that they leave open.
    """

    def __init__(self, H: Array, equations: Equations | None = None) -> None:
        self.equations = equations
        if equations is not None:
            H = equations.reduced(equations.reduced(np.triu(H) + np.triu(H, 1).T).T)
        self.scale = 1 / np.sqrt(or_one(H.diagonal()))
        H *= self.scale
        H *= self.scale[:, None]
        for shift in (1e-14, 1e-12, 1e-10, 1e-8, 1e-6):
            np.fill_diagonal(H, 1 + shift)
            self.factor, failed = la.lapack.dpotrf(H.T, lower=1, clean=0)
            if not failed:
                return
        raise np.linalg.LinAlgError("the normal equations are not positive definite")

    def solve(self, b: Array) -> Array:
        b = b if self.equations is None else self.equations.reduced(b)
        x = self.scale * la.lapack.dpotrs(self.factor, self.scale * b, lower=1)[0] if len(b) else b
        return x if self.equations is None else self.equations.expanded(x)
