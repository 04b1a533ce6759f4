"""Random plants, each with a controller that is known to stabilize it: a witness that its problem has a solution."""

from dataclasses import dataclass, replace

import control as ct
import numpy as np
import scipy.linalg as la

import normopt
from normopt import PID, FixedOrder, Problem, Tunable
from problems.benchmarks.judge import closed_loop, half_plane_poles
from problems.plants import cascade, coupled, neighbours, random_network


@dataclass(frozen=True)
class Witness:
    problem: Problem
    K: ct.StateSpace  # u = K y
    form: object = None  # one that K has
    invariant: bool = False  # whether the pattern is QI by construction
    measured_on: object = None  # the plant for measuring K, where the problem's own has a weight on the boundary

    @property
    def loop(self):
        return closed_loop(self.problem.P if self.measured_on is None else self.measured_on, self.K)


def static(gain, dt):
    return ct.ss([], [], [], gain, dt)


def is_stable(A, dt):
    return bool((half_plane_poles(A, bool(dt)).real < -1e-7).all())


def made_stable(G, rng):
    """The same plant with all its poles moved inside the stability region."""
    poles = G.poles()
    if G.dt:
        return ct.ss(G.A * rng.uniform(0.5, 0.95) / abs(poles).max(), G.B, G.C, G.D, G.dt)
    return ct.ss(G.A - (poles.real.max() + rng.uniform(0.1, 1)) * np.eye(G.nstates), G.B, G.C, G.D)


def on_each_link(pattern, gains, pole, dt):
    """``gains / (s - pole)``, or with z, with one state for each control that has a link."""
    used = pattern.any(axis=1)
    return ct.ss(pole * np.eye(used.sum()), (gains * pattern)[used], np.eye(len(pattern))[:, used], 0, dt)


def drawn_controller(G, pattern, rng):
    """For a stable G: a controller within the pattern, and its form. It is halved until it stabilizes."""
    direct, lagged = rng.standard_normal((2, *pattern.shape)) * pattern
    K, form = static(direct, G.dt), rng.choice([None, FixedOrder(0), PID("P"), PID("PD")])
    if rng.random() < 0.5:
        K, form = K + on_each_link(pattern, lagged, 0.5 if G.dt else -rng.uniform(0.3, 3), G.dt), None
    return next(K * gain for gain in 0.5 ** np.arange(60) if is_stable(ct.feedback(G, K * gain).A, G.dt)), form


def around(G, pattern, rng, invariant):
    """For a stable G. A static gain is fed back to make it unstable perhaps, and the witness takes that gain out."""
    K, form = drawn_controller(G, pattern, rng)
    if rng.random() < 0.5:
        gain = static(rng.uniform(0.1, 1) * rng.standard_normal(pattern.shape) * pattern, G.dt)
        G, K = ct.feedback(G, gain, sign=1), K + gain
    return Witness(Problem.disturbance_attenuation(G, pattern), K, form, invariant)


def network(rng):
    G, pattern = random_network(rng, bool(rng.integers(2)), int(rng.integers(2, 4)), dense=rng.random() < 0.5)
    return around(made_stable(G, rng), pattern, rng, True)


def separate_loops(rng):
    G, pattern = coupled(rng, bool(rng.integers(2)), 2)
    return around(made_stable(G, rng), pattern, rng, False)


def resonances(rng):
    G, pattern = cascade(rng, 10 ** rng.uniform(-0.5, 0.5, 2) * (1j - 10 ** rng.uniform(-4, -2)))
    invariant = rng.random() < 0.5
    pattern = pattern if invariant else np.eye(2, dtype=bool)
    K, form = drawn_controller(G, pattern, rng)
    return Witness(Problem.disturbance_attenuation(G, pattern), K, form, invariant)


def weak_loop(rng):
    """The second loop has a gain of 1e-2 to 1e-7, and the witness makes up for it."""
    G, pattern = random_network(rng, bool(rng.integers(2)), 2, dense=False)
    G = made_stable(G, rng)
    K, form = drawn_controller(G, pattern, rng)
    scales = np.where(np.arange(G.ninputs) == G.ninputs - 1, 10 ** rng.uniform(-7, -2), 1)
    return Witness(Problem.disturbance_attenuation(G * np.diag(scales), pattern), np.diag(1 / scales) * K, form, True)


def integrating_plant(rng):
    """Its integrators give steady states that hold under any controller."""
    count, lags = int(rng.integers(1, 3)), rng.uniform(0.5, 3, 2)
    G = ct.ss(np.diag(-lags[:count]), np.tri(count), np.eye(count), 0) * ct.ss(
        np.zeros((count, count)), *[np.eye(count)] * 2, 0
    )
    G = ct.c2d(G, rng.uniform(0.05, 0.3)) if rng.integers(2) else G
    K = static(np.diag(rng.uniform(0.1, 0.5, count)), G.dt)
    problem = Problem.disturbance_attenuation(G, np.tri(count))
    return Witness(problem, K, rng.choice([None, None, PID("P"), FixedOrder(1)]), True)


def integrating_weight(rng):
    """A slow PI controller under a weight with an integrator."""
    s = ct.tf("s")
    G = rng.uniform(0.5, 3) / (s + rng.uniform(0.3, 2)) / (s + rng.uniform(1, 4))
    K = ct.ss((rng.uniform(0, 1) + rng.uniform(0.02, 0.2) / s) / G.dcgain())
    bandwidth, effort = rng.uniform(0.05, 0.5, 2)
    problem, leaky = (
        Problem.mixed_sensitivity(G, w1=(s / 2 + bandwidth) / (s + leak), w2=effort) for leak in (0, 1e-6)
    )
    return Witness(problem, K, rng.choice([None, PID("PI"), PID(), FixedOrder(1)]), True, leaky.P)


def feedthrough(rng):
    """Only the witness's direct gain, or its like, gives a finite H2 norm. D12 is ill-conditioned, or D21 singular."""
    size = int(rng.integers(2, 4))
    pattern = np.tri(size, k=size * rng.integers(2), dtype=bool)
    direct = rng.standard_normal(pattern.shape) * pattern
    left, right = (la.qr(rng.standard_normal(pattern.shape))[0] for _ in range(2))
    D12 = left * np.geomspace(1, 10 ** rng.uniform(-9, 0), size) @ right
    D21 = np.outer(*rng.standard_normal((2, size))) if rng.integers(2) else rng.standard_normal(pattern.shape)
    B = np.hstack([rng.standard_normal(pattern.shape), np.diag(rng.standard_normal(size))])
    C = np.vstack([rng.standard_normal(pattern.shape), np.diag(rng.standard_normal(size))])
    A = -np.diag(rng.uniform(0.5, 2, size)) - B[:, size:] @ direct @ C[size:]
    P = ct.ss(A, B, C, np.block([[-D12 @ direct @ D21, D12], [D21, 0 * D12]]))
    form = rng.choice([None, FixedOrder(0), FixedOrder(1), PID("P")])
    return Witness(Problem(P, size, size, pattern), static(direct, 0), form, True)


def tunable_lead(rng):
    """The form is strictly proper only where its first parameter is zero, as it is for the witness."""
    s, pole = ct.tf("s"), rng.uniform(0.2, 2)
    lag = rng.uniform(2, 4) * pole
    gain = rng.uniform(1.5, 3) * pole * lag
    form = Tunable(lambda b, k, a: (b * s + k) / (s + a), b=rng.uniform(-1, 1), k=gain, a=lag)
    return Witness(Problem.disturbance_attenuation(1 / (s - pole)), ct.ss(gain / (s + lag)), form, True)


def faint_coupling(rng):
    """Two stable loops that barely touch. The witness is the H2 design for the loops apart, so it is nearly optimal."""
    apart, pattern = neighbours(rng, bool(rng.integers(2)), 2, 0)
    apart = made_stable(apart, rng)
    K = normopt.synthesize(Problem.disturbance_attenuation(apart, pattern), "h2").controller
    A = apart.A + 10 ** rng.uniform(-10, -3) * rng.standard_normal(apart.A.shape)
    return Witness(Problem.disturbance_attenuation(ct.ss(A, apart.B, apart.C, 0, apart.dt), pattern), K)


def sharp_zeros(rng, coupling=None):
    """Two faintly coupled loops whose P12 and P21 have lightly damped zeros. The witness nearly cancels each loop."""
    order, damping = 2 * int(rng.integers(1, 3)), 10 ** rng.uniform(-4, -2)
    denominator = np.poly(-rng.uniform(0.5, 1.5, order))
    A = la.companion(denominator)

    def with_zeros():
        """The c for which ``1 + c (s I - A)^-1 e1`` has such zeros."""
        zeros = rng.uniform(0.4, 2.2, order // 2) * (1j - damping)
        return (np.poly(np.r_[zeros, zeros.conj()]).real - denominator)[None, 1:]

    first, last, eye = np.eye(order)[:, :1], np.eye(order)[-1:], np.eye(2)
    observability = np.vstack([last @ np.linalg.matrix_power(A, k) for k in range(order)])

    def dual(c):
        """The b for which ``last (s I - A)^-1 b`` is the same function."""
        return np.linalg.solve(
            observability, np.vstack([c @ np.linalg.matrix_power(A, k) @ first for k in range(order)])
        )

    B1, C1 = la.block_diag(dual(with_zeros()), dual(with_zeros())), la.block_diag(with_zeros(), with_zeros())
    direct = rng.choice([-1, 1]) * 10 ** rng.uniform(0, 2)

    def plant(off_diagonal):
        mixing = eye + off_diagonal * eye[::-1]
        B, C = np.hstack([B1, np.kron(eye, first) @ mixing]), np.vstack([C1, np.kron(eye, last)])
        return ct.ss(np.kron(eye, A), B, C, np.block([[direct * eye, mixing], [eye, 0 * eye]]))

    K = (plant(0) ** -1)[2:, 2:]
    return Witness(Problem(plant(coupling or 10 ** rng.uniform(-7, -3) * damping), 2, 2, eye), K)


def other_units(rng):
    """One of the other kinds, with each state, control and measurement in a unit of its own."""
    witness = rng.choice([network, separate_loops, feedthrough, integrating_plant])(rng)
    problem, P = witness.problem, witness.problem.P
    x, u, y = (10 ** rng.uniform(-4, 4, size) for size in (P.nstates, problem.ncon, problem.nmeas))
    inputs = np.r_[np.ones(P.ninputs - len(u)), u]
    outputs = np.r_[np.ones(P.noutputs - len(y)), y][:, None]
    P = ct.ss(P.A * x / x[:, None], P.B * inputs / x[:, None], outputs * P.C * x, outputs * P.D * inputs, P.dt)
    K = np.diag(1 / u) * witness.K * np.diag(1 / y)
    return replace(witness, problem=Problem(P, len(y), len(u), problem.pattern), K=K)


KINDS = (
    network,
    separate_loops,
    resonances,
    weak_loop,
    integrating_plant,
    integrating_weight,
    feedthrough,
    tunable_lead,
    faint_coupling,
    sharp_zeros,
    other_units,
)


def drawn(kind, rng):
    """A witness of this kind whose loop is stable."""
    for _ in range(50):
        if is_stable((witness := kind(rng)).loop[0], witness.problem.dt):
            return witness
    raise RuntimeError(f"no stable loop of the kind {kind.__name__}")
