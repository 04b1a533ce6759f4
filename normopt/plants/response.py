"""A G that is no rational system, and is known by its frequency response."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from normopt.lti.arrays import Array
from normopt.lti.system import System

PER_DECADE = 24
# A lattice is shifted by this share of a step, so that no round frequency, such as an undamped pole's, lies on it.
_SHIFT = 0.382
# A pole with less damping than this gets samples of its own, out to this share of its frequency.
_LIGHT = 0.2
_FLANK = 0.2
_LEAST_WIDTH = 1e-7
# The samples above a pole lie this factor further out than those below, so that no halving of a step meets the pole.
_LOPSIDED = 1.0737


class TrueG(ABC):
    """Frequencies are as in `lti.domain`, and poles lie in the half plane."""

    @property
    @abstractmethod
    def model(self) -> System:
        """A rational stand-in. It gives starts and scales, and no figure."""

    @property
    @abstractmethod
    def unstable_poles(self) -> Array:
        """With multiplicity, and with those on the boundary."""

    @property
    @abstractmethod
    def frequencies(self) -> Array:
        """Those that resolve G. They are positive and finite."""

    @property
    @abstractmethod
    def wiring(self) -> Array:
        """The entries that may be other than zero."""

    @property
    @abstractmethod
    def remark(self) -> str:
        """What a design's message says about it."""

    @abstractmethod
    def response(self, frequencies: Array) -> Array: ...

    @cached_property
    def samples(self) -> Array:
        return self.response(self.frequencies)


def lattice(low: float, high: float, per_decade: int = PER_DECADE) -> Array:
    """The fixed frequencies that cover this range."""
    first, last = np.log10(np.clip([low, high], 1e-30, 1e30)) * per_decade
    return 10 ** ((np.arange(np.floor(first) - 1, np.ceil(last) + 1) + _SHIFT) / per_decade)


def around_resonances(poles: Array) -> Array:
    """Frequencies whose steps are a fraction of their distance from each lightly damped pole. None lies on a pole."""
    clusters = [np.zeros(0)]
    for pole in poles[abs(poles.real) < _LIGHT * poles.imag]:
        width = max(abs(pole.real), _LEAST_WIDTH * pole.imag)
        offsets = width * np.sinh(np.arange(0.15, np.arcsinh(_FLANK * pole.imag / width) + 0.3, 0.3))
        clusters += [pole.imag - offsets, pole.imag + _LOPSIDED * offsets]
    return np.concatenate(clusters)
