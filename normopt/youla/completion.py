"""The Bezout factors for given M, N, Mt and Nt."""

from __future__ import annotations

import numpy as np

from normopt.errors import InvalidProblemError, listed
from normopt.lti.analysis.modes import hidden_modes, unstable
from normopt.lti.analysis.norms import telling_frequencies
from normopt.lti.arrays import Array, or_one
from normopt.lti.models.realization import minimal
from normopt.lti.models.scaling import balance_system
from normopt.lti.optimal.riccati import stabilizing_gain
from normopt.lti.system import System, above, beside
from normopt.youla.factors import Factors, right_fraction

# Two factorizations are of one plant when ``Mt N - Nt M`` is this small beside its terms.
SAME_PLANT = 1e-8


def common_zeros(M: System, N: System, decay: float = 0.0) -> Array:
    """The points outside the stability region at which ``[M; N]`` loses rank. They cancel in ``N M^-1``."""
    G = right_fraction(minimal(above([M, N]), strict=True), M.shape[0])
    return unstable(hidden_modes(balance_system(G)[0]), G.discrete, decay)


def plant_mismatch(M: System, N: System, Mt: System, Nt: System) -> float:
    """The relative size of ``Mt N - Nt M``."""
    frequencies = telling_frequencies(np.concatenate([factor.poles for factor in (M, N, Mt, Nt)]), M.discrete)
    m, n, mt, nt = (factor.response(frequencies) for factor in (M, N, Mt, Nt))
    terms = (abs(mt) @ abs(n) + abs(nt) @ abs(m)).max(axis=0)
    scale = np.sqrt(np.outer(terms.max(axis=1), terms.max(axis=0)))
    return float((abs(mt @ n - nt @ m) / or_one(scale)).max())


def completed(M: System, N: System, Mt: System, Nt: System, decay: float = 0.0) -> tuple[Factors, System]:
    """The factorization that contains these stable factors, and a realization of its plant.

    Any realization of ``[M; N]`` is that of a state feedback, up to the constant M(inf); an observer for it gives X
    and Y. Its left factors differ from the given ones by a unimodular Theta, whose inverse then corrects Xt and Yt.
    """
    p = M.shape[0]
    try:
        zeros = {"M and N": common_zeros(M, N, decay), "Mt and Nt": common_zeros(Mt.T, Nt.T, decay)}
    except np.linalg.LinAlgError:
        raise InvalidProblemError(
            "M or Mt is singular at infinity, so the fraction is not a proper plant. Give them an invertible "
            "feedthrough, for instance by denominators of the same degree as their numerators."
        ) from None
    mismatch = plant_mismatch(M, N, Mt, Nt)
    if mismatch > SAME_PLANT:
        raise InvalidProblemError(
            f"N M^-1 and Mt^-1 Nt are two different plants: Mt N and Nt M differ by {mismatch:.1e}, relatively. "
            "Check the order of the arguments, their signs, and that no coefficient was rounded."
        )
    for names, shared in zeros.items():
        if len(shared):
            raise InvalidProblemError(
                f"{names} are not coprime: they share the unstable zero {listed(shared)}. Divide it out of both."
            )
    column = above([M, N])
    row = beside([-Nt, Mt])
    pair = minimal(column, strict=True)
    G = right_fraction(pair, p)
    scaled, units = balance_system(G)
    L = stabilizing_gain(scaled.A.T, scaled.C.T, G.discrete, decay).T
    observer_based = Factors.from_gains(G, -pair.C[:p], units.user_gains(np.zeros((p, G.order)), L)[1])
    theta = minimal(row @ observer_based.right[:, p:], strict=True)
    first_row = System.static(np.linalg.inv(pair.D[:p]), G.discrete) @ observer_based.left[:p, :]
    last_column = minimal(observer_based.right[:, p:] @ theta.inverse(), strict=True)
    return Factors(above([first_row, row]), beside([column, last_column]), p), G
