"""The cones of the interior-point method, each in its Nesterov-Todd scaling.

A cone holds a slack s, which is affine in the coefficients X and some scalars t, and a dual z. In its scaling both are
the same element, `point`. Until the method is feasible, s is too large by a multiple of the cone's identity.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from normopt.lti.arrays import Array, adjoint, two_by_two
from normopt.solvers.h2 import LeastSquares
from normopt.solvers.samples import Samples, combine, gram, moments, scatter


class Level(NamedTuple):
    """``slopes @ t + offset``."""

    slopes: Array
    offset: float = 0.0

    def at(self, t: Array) -> float:
        return float(self.slopes @ t) + self.offset


class Cone(ABC):
    """Changes and duals are elements of the scaled space."""

    degree: int
    point: Array
    excess: float  # the multiple of the identity that was added at the start
    identity: Array  # scaled as a slack

    @abstractmethod
    def forward(self, dX: Array, dt: Array) -> Array:
        """The change of the slack."""

    @abstractmethod
    def backward(self, M: Array) -> tuple[Array, Array]:
        """The adjoint of `forward`."""

    def normal(self, dX: Array) -> Array:
        """The coefficients' block of the Schur complement, applied."""
        return self.backward(self.forward(dX, np.zeros(self.scalars)))[0]

    @property
    @abstractmethod
    def scalars(self) -> int: ...

    @abstractmethod
    def schur(self, mask: Array) -> Array:
        """That block as a matrix, of which only the upper triangle counts."""

    @abstractmethod
    def corrector(self, dS: Array, dZ: Array, centre: float) -> Array:
        """The M with ``point o M = centre - dS o dZ``."""

    @abstractmethod
    def extremes(self, change: Array) -> tuple[float, float]:
        """The least and the largest eigenvalue of a change, relative to the point."""

    @abstractmethod
    def advance(self, S: Array, Z: Array) -> None:
        """Scale anew at this slack and dual."""

    def weights(self) -> tuple[Array, Array, Array] | None:
        """Functions, L and R for which `normal` is about ``Q -> L Q R``, summed over their frequencies."""
        return None


class Gains(Cone):
    """``S = [level I, E; E*, level I] >= 0`` at each frequency, with ``E = T1 + T2 Q T3``.

    The scaling G makes ``G S G* = G^-* Z G^-1`` diagonal. A step changes the scaled S by ``U dQ V* + V dQ* U*``: each
    unknown enters with rank two, so the Schur complement has the product form of `samples.gram`.
    """

    def __init__(self, samples: Samples, functions: Array, level: Level, X: Array, t: Array, mass: float, room: float):
        """The dual starts with this `mass`, and the slack with at least so much `room`."""
        self.samples = samples
        self.functions = functions
        self.level = level
        E = samples.closed_loop(combine(functions, X))
        count, nz, nw = E.shape
        values, vectors = np.linalg.eigh(
            two_by_two(np.zeros((count, nz, nz)), E, adjoint(E), np.zeros((count, nw, nw)))
        )
        self.degree = values.size
        self.excess = max(room + values.max() - level.at(t), 0.0)
        values = values + level.at(t) + self.excess
        dual = mass / self.degree
        if not values.min() > 0:
            raise np.linalg.LinAlgError("the start is so far from the bound that rounding leaves it no room")
        self._scale((dual / values)[:, :, None] ** 0.25 * adjoint(vectors), np.sqrt(values * dual))

    def _scale(self, G: Array, spectrum: Array) -> None:
        nz = self.samples.T1.shape[1]
        self.G = G
        self.spectrum = spectrum
        self.identity = G @ adjoint(G)
        self.U, self.V = G[:, :, :nz] @ self.samples.T2, G[:, :, nz:] @ adjoint(self.samples.T3)
        self.Uh, self.Vh = adjoint(self.U), adjoint(self.V)
        self.L, self.R, self.C = 2 * self.Uh @ self.U, self.Vh @ self.V, np.sqrt(2) * self.Vh @ self.U
        self.point = spectrum[:, :, None] * np.eye(spectrum.shape[1])
        self._relative = 1 / np.sqrt(spectrum[:, :, None] * spectrum[:, None, :])

    @property
    def scalars(self) -> int:
        return len(self.level.slopes)

    def forward(self, dX: Array, dt: Array) -> Array:
        half = self.U @ combine(self.functions, dX) @ self.Vh
        return half + adjoint(half) + (self.level.slopes @ dt) * self.identity

    def backward(self, M: Array) -> tuple[Array, Array]:
        return 2 * moments(self.functions, self.Uh @ M @ self.V), np.vdot(self.identity, M).real * self.level.slopes

    def normal(self, dX: Array) -> Array:
        Q = combine(self.functions, dX)
        return moments(self.functions, self.L @ Q @ self.R + adjoint(self.C @ Q @ self.C))

    def schur(self, mask: Array) -> Array:
        return gram(self.functions, mask.nonzero(), self.L, self.R, self.C)

    def weights(self) -> tuple[Array, Array, Array]:
        return self.functions, self.L, self.R

    def corrector(self, dS: Array, dZ: Array, centre: float) -> Array:
        second, spectrum = dS @ dZ, self.spectrum
        wanted = 2 * centre * np.eye(spectrum.shape[1]) - second - adjoint(second)
        return wanted / (spectrum[:, :, None] + spectrum[:, None, :])

    def extremes(self, change: Array) -> tuple[float, float]:
        values = np.linalg.eigvalsh(change * self._relative)
        return values.min(), values.max()

    def advance(self, S: Array, Z: Array) -> None:
        root = adjoint(np.linalg.cholesky(Z))
        values, vectors = np.linalg.eigh(root @ S @ adjoint(root))
        if not values.min() > 0:
            raise np.linalg.LinAlgError("the slack has left its cone")
        self._scale((adjoint(vectors) @ root @ self.G) / values[:, :, None] ** 0.25, np.sqrt(values))

    def dual(self) -> Array:
        """Psi at each frequency, for which the cone adds ``Re <Psi, E> - (nuclear norm of Psi) level``."""
        nz = self.samples.T1.shape[1]
        return -2 * adjoint(self.G[:, :, :nz]) @ (self.spectrum[:, :, None] * self.G[:, :, nz:])


class Ball(Cone):
    """``level >= ||E||`` in the weights of the samples: one second-order cone.

    Its scaling is ``eta`` times the hyperbolic rotation that takes the first axis to w.
    """

    degree = 1

    def __init__(self, squares: LeastSquares, level: Level, X: Array, t: Array, mass: float, room: float) -> None:
        self.squares = squares
        self.level = level
        self._root = np.sqrt(squares.samples.weights)[:, None, None]
        E = self._flat(squares.samples.closed_loop(combine(squares.functions, X)))
        self.excess = max(room + float(np.linalg.norm(E)) - level.at(t), 0.0)
        self._axis = np.eye(1, len(E) + 1)[0]
        self._scale(np.append(level.at(t) + self.excess, E), mass * self._axis)

    def _flat(self, E: Array) -> Array:
        return np.ascontiguousarray(self._root * E).ravel().view(float)

    def _scale(self, s: Array, z: Array) -> None:
        a, b = _size(s), _size(z)
        self.z, self.eta = z, np.sqrt(a / b)
        self.w = np.append(s[0] / a + z[0] / b, s[1:] / a - z[1:] / b) / np.sqrt(2 + 2 * s @ z / (a * b))
        self.point, self.identity = self.eta * _rotated(self.w, z, 1), _rotated(self.w, self._axis, -1) / self.eta
        self._lean = np.sqrt(2) * self._pulled(self.w[1:])

    def _pulled(self, flat: Array) -> Array:
        samples = self.squares.samples
        E = self._root * np.ascontiguousarray(flat).view(complex).reshape(samples.T1.shape)
        return moments(self.squares.functions, samples.pulled_back(E))

    @property
    def scalars(self) -> int:
        return len(self.level.slopes)

    def forward(self, dX: Array, dt: Array) -> Array:
        samples = self.squares.samples
        E = samples.T2 @ combine(self.squares.functions, dX) @ samples.T3
        return _rotated(self.w, np.append(self.level.slopes @ dt, self._flat(E)), -1) / self.eta

    def backward(self, M: Array) -> tuple[Array, Array]:
        plain = _rotated(self.w, M, -1) / self.eta
        return self._pulled(plain[1:]), plain[0] * self.level.slopes

    def normal(self, dX: Array) -> Array:
        return (self.squares.applied(dX) + self._lean * np.vdot(self._lean, dX)) / self.eta**2

    def schur(self, mask: Array) -> Array:
        lean = self._lean[:, mask].ravel()
        return (self.squares.kept_hessian + np.outer(lean, lean)) / self.eta**2

    def weights(self) -> tuple[Array, Array, Array]:
        samples = self.squares.samples
        return self.squares.functions, samples.left * (self._root / self.eta) ** 2, samples.right

    def corrector(self, dS: Array, dZ: Array, centre: float) -> Array:
        point, head, tail = self.point, centre - dS @ dZ, -dS[0] * dZ[1:] - dZ[0] * dS[1:]
        first = (point[0] * head - point[1:] @ tail) / _size(point) ** 2
        return np.append(first, (tail - first * point[1:]) / point[0])

    def extremes(self, change: Array) -> tuple[float, float]:
        size = _size(self.point)
        seen = _rotated(self.point / size, change, -1) / size
        length = np.linalg.norm(seen[1:])
        return seen[0] - length, seen[0] + length

    def advance(self, S: Array, Z: Array) -> None:
        self._scale(self.eta * _rotated(self.w, S, 1), _rotated(self.w, Z, -1) / self.eta)

    def dual(self) -> float:
        return float(self.z[0])


def _size(v: Array) -> float:
    length = np.linalg.norm(v[1:])
    if not v[0] > length:
        raise np.linalg.LinAlgError("a point has left its cone")
    return float(np.sqrt((v[0] - length) * (v[0] + length)))


def _rotated(w: Array, v: Array, sign: int) -> Array:
    along = sign * w[1:] @ v[1:]
    return np.append(w[0] * v[0] + along, v[1:] + sign * (v[0] + along / (1 + w[0])) * w[1:])


class Rows(Cone):
    """``offsets + slopes @ X[:, mask].ravel() + levels @ t >= 0``."""

    def __init__(self, affine: Array, levels: Array, mask: Array, X: Array, t: Array, mass: float, room: float) -> None:
        """`affine` holds the offsets, and then the slopes."""
        self.slopes = affine[:, 1:]
        self.levels = levels
        self.mask = mask
        self.degree = len(affine)
        s = affine[:, 0] + self.slopes @ X[:, mask].ravel() + levels @ t
        self.excess = max(room - s.min(), 0.0)
        self.identity = np.ones(len(s))
        self.advance(s + self.excess, mass / len(s) * (s + self.excess).min() / (s + self.excess))

    @property
    def scalars(self) -> int:
        return int(self.levels.shape[1])

    def forward(self, dX: Array, dt: Array) -> Array:
        return self.identity * (self.slopes @ dX[:, self.mask].ravel() + self.levels @ dt)

    def backward(self, M: Array) -> tuple[Array, Array]:
        return scatter(self.identity * M @ self.slopes, self.mask), self.identity * M @ self.levels

    def schur(self, mask: Array) -> Array:
        scaled = self.identity[:, None] * self.slopes
        return scaled.T @ scaled

    def corrector(self, dS: Array, dZ: Array, centre: float) -> Array:
        return (centre - dS * dZ) / self.point

    def extremes(self, change: Array) -> tuple[float, float]:
        return (change / self.point).min(), (change / self.point).max()

    def advance(self, S: Array, Z: Array) -> None:
        self.point, self.identity = np.sqrt(S * Z), self.identity * np.sqrt(Z / S)

    def dual(self) -> Array:
        return self.identity * self.point
