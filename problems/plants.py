"""Plants that several scripts and the tests share. Each function returns G and its pattern."""

import control as ct
import numpy as np
import scipy.linalg as la

import normopt


def five_by_five(discrete, links=6):
    """The example of Rotkowitz and Lall: entry (i, j) is g_j for i >= j, and g_2 and g_5 are unstable.

    `links` picks one of its seven nested patterns: 6 is lower triangular, and 7 allows everything.
    """
    unstable = np.array([False, True, False, False, True])
    poles = np.where(unstable, 2, 0.5) if discrete else np.where(unstable, 1, -1)
    gains = np.where(unstable, 1, 0.1) if discrete else np.ones(5)
    G = ct.ss(np.diag(poles), np.eye(5), np.tri(5) * gains, 0, discrete or 0)
    pattern = np.zeros((5, 5), dtype=bool)
    pattern[1:, 1] = pattern[4, 4] = True
    for entry in [(4, 0), (3, 0), (4, 2), (3, 2)][: links - 1]:
        pattern[entry] = True
    return G, pattern if links < 6 else np.tri(5, k=0 if links == 6 else 5, dtype=bool)


def _reachable(edges):
    paths = (edges != 0) | np.eye(len(edges), dtype=bool)
    for _ in range(len(edges).bit_length()):
        paths = paths.astype(float) @ paths > 0
    return paths


def _scalar_nodes(parents, discrete):
    """First-order nodes, each driven by its parent. Every third one is unstable."""
    nodes = len(parents) + 1
    A = np.diag(np.where(np.arange(nodes) % 3 == 1, 1.1, 0.7))
    A[np.arange(1, nodes), parents] = 0.3
    eye = np.eye(nodes)
    return ct.ss(A if discrete else A - eye, eye, eye, 0, discrete or 0), _reachable(A)


def chain(nodes, discrete=True):
    return _scalar_nodes(np.arange(nodes - 1), discrete)


def tree(nodes, discrete=True):
    return _scalar_nodes(np.arange(nodes - 1) // 2, discrete)


def platoon(vehicles, lag=0.5):
    """Vehicles behind a steady leader, from commanded accelerations to spacing errors. Each sees the gaps ahead."""
    one = np.array([[0, -1, 0], [0, 0, 1], [0, 0, -1 / lag]])  # spacing error, speed, acceleration
    ahead = np.outer([1, 0, 0], [0, 1, 0])
    eye = np.eye(vehicles)
    A = np.kron(eye, one) + np.kron(np.eye(vehicles, k=-1), ahead)
    names = {"inputs": [f"accel{k + 1}" for k in range(vehicles)], "outputs": [f"gap{k + 1}" for k in range(vehicles)]}
    G = ct.ss(A, np.kron(eye, [[0], [0], [1 / lag]]), np.kron(eye, [[1, 0, 0]]), 0, **names)
    return G, np.tri(vehicles, dtype=bool)


def random_network(rng, discrete, nodes=3, dense=True, blind=0.0, feedthrough=False, cycles=False):
    """Random subsystems on a random graph, some of them unstable.

    With probability `blind`, a node's sensors do not see its own states, which can leave fixed modes. With `dense`,
    the states are mixed so that no zero shows in the matrices.
    """
    edges = np.tril(rng.random((nodes, nodes)) < 0.6, -1) | (cycles & (rng.random((nodes, nodes)) < 0.1))
    states, inputs, outputs = (np.repeat(np.arange(nodes), rng.integers(1, 3, nodes)) for _ in range(3))

    def blocks(where, rows, columns):
        return rng.standard_normal((len(rows), len(columns))) * where[np.ix_(rows, columns)]

    own = np.eye(nodes, dtype=bool)
    A = blocks(own, states, states) * (0.7 if discrete else 1) + 0.5 * blocks(edges & ~own, states, states)
    sighted = own & (rng.random(nodes) >= blind)
    B, C = blocks(own, states, inputs), blocks(sighted | (edges & ~own & (blind > 0)), outputs, states)
    D = 0.3 * feedthrough * blocks(own | edges, outputs, inputs)
    if dense:
        mixing = np.linalg.qr(rng.standard_normal(A.shape))[0] * rng.uniform(0.5, 2, len(A))
        A, B, C = np.linalg.solve(mixing, A @ mixing), np.linalg.solve(mixing, B), C @ mixing
    return ct.ss(A, B, C, D, 0.1 if discrete else 0), _reachable(edges)[np.ix_(inputs, outputs)]


def cascade(rng, poles, nodes=2):
    """Nodes in a row that share out the given modes. A complex pole brings its conjugate."""
    blocks = [[[p.real, p.imag], [-p.imag, p.real]] if p.imag else [[p.real]] for p in map(complex, poles)]
    sizes = [len(block) for block in blocks]
    owners = np.repeat(rng.permutation(len(poles)) % nodes, sizes)[:, None]
    root = np.sqrt(np.repeat(np.abs(poles), sizes))[:, None]  # so that every mode has a gain of about one
    B = root * rng.uniform(0.5, 1.5, (len(owners), nodes)) * (owners == np.arange(nodes))
    C = root * rng.standard_normal((len(owners), nodes)) * (owners <= np.arange(nodes))
    return ct.ss(la.block_diag(*blocks), B, C.T, 0), np.tri(nodes, dtype=bool)


def in_units(P, nmeas, ncon, rng, decades=4):
    """The same problem with each state, control and measurement in another unit."""
    x, u, y = (10 ** rng.uniform(-decades, decades, size) for size in (P.nstates, ncon, nmeas))
    inputs, outputs = np.r_[np.ones(P.ninputs - ncon), u], np.r_[np.ones(P.noutputs - nmeas), y][:, None]
    A, B = P.A * x / x[:, None], P.B * inputs / x[:, None]
    return ct.ss(A, B, outputs * P.C * x, outputs * P.D * inputs, P.dt)


def coupled(rng, discrete, stations):
    """A dense random plant with one loop for each station. Most are unstable."""
    n = int(rng.integers(stations, stations + 3))
    A = rng.standard_normal((n, n)) / np.sqrt(n)
    B, C = rng.standard_normal((n, stations)), rng.standard_normal((stations, n))
    return ct.ss(A if discrete else A - 0.3 * np.eye(n), B, C, 0, discrete or 0), np.eye(stations, dtype=bool)


def line(nodes):
    """Nodes in a row that push on both neighbours. Each station reads only its own."""
    A = 0.9 * np.eye(nodes) + 0.3 * (np.eye(nodes, k=1) + np.eye(nodes, k=-1))
    return ct.ss(A, np.eye(nodes), np.eye(nodes), 0, True), np.eye(nodes, dtype=bool)


def hops(nodes):
    """The delays on a line of nodes when news takes one step a hop."""
    return abs(np.subtract.outer(np.arange(nodes), np.arange(nodes)))


def neighbours(rng, discrete, stations, coupling):
    """Random subsystems of one or two states, each with its own loop, that all push on each other so hard."""
    owners = np.repeat(np.arange(stations), rng.integers(1, 3, stations))
    own = owners[:, None] == np.arange(stations)
    A = rng.standard_normal((len(owners),) * 2) * np.where(own @ own.T, 0.7, coupling)
    B, C = rng.standard_normal(own.shape) * own, (rng.standard_normal(own.shape) * own).T
    return ct.ss(A if discrete else A - 0.3 * np.eye(len(A)), B, C, 0, discrete or 0), np.eye(stations, dtype=bool)


def wood_berry(valves=(1, 1)):
    """The distillation column of Wood and Berry (1973), in minutes."""
    gains, lags = np.array([[12.8, -18.9], [6.6, -19.4]]) * valves, [[16.7, 21], [10.9, 14.4]]
    entries = [[ct.tf(gains[i, j], [lags[i][j], 1]) for j in range(2)] for i in range(2)]
    G = ct.combine_tf(entries, inputs=["reflux", "steam"], outputs=["top", "bottom"])
    return normopt.DeadTime(G, [[1, 3], [7, 3]])


def pade_model(plant, order):
    """A rational stand-in for a plant with dead time, to compare with."""
    G, times = plant.G, plant.dead_times
    return ct.combine_tf(
        [[G[i, j] * ct.tf(*ct.pade(time, order)) for j, time in enumerate(row)] for i, row in enumerate(times)]
    )


def skogestad_column():
    """The ill-conditioned column of Skogestad, Morari and Doyle (1988), in minutes."""
    return ct.ss(-np.eye(2) / 75, np.array([[87.8, -86.4], [108.2, -109.6]]) / 75, np.eye(2), 0)


def beam(modes, damping=0.01):
    """A simply supported beam of unit length. A force acts at 0.3, and the deflection is measured at 0.6."""
    k = np.arange(1, modes + 1)
    A = np.kron(np.diag(k**2.0), [[0, 1], [-1, -2 * damping]])
    B, C = np.kron(np.sin(0.3 * np.pi * k), [0, 1]), np.kron(np.sin(0.6 * np.pi * k) / k**2, [1, 0])
    return ct.ss(A, B[:, None], C, 0)


def quadruple_tank():
    """Johansson's four tanks (2000) where they are not minimum phase. Each pump then fills the other tank most."""
    times = np.array([63, 91, 39, 56])
    areas = np.array([28, 32, 28, 32])
    A = np.diag(-1 / times) + np.diag(1 / times[2:], k=2)
    shares = np.array([[0.43, 0], [0, 0.34], [0, 0.66], [0.57, 0]])  # of each pump's flow
    return ct.ss(A, shares * [3.14, 3.29] / areas[:, None], 0.5 * np.eye(2, 4), 0)


def two_masses(spring, noise=0.05):
    """The benchmark of Wie and Bernstein (1992). A force pushes one mass, and the other is disturbed and measured."""
    A = np.kron([[0, 1], [0, 0]], np.eye(2)) + np.kron([[0, 0], [1, 0]], spring * np.array([[-1, 1], [1, -1]]))
    disturbance, force = np.eye(4)[[3, 2]]
    position = np.eye(4)[1]
    B = np.column_stack([disturbance, np.zeros(4), force])
    C = np.vstack([position, np.zeros(4), -position])
    D = [[0, 0, 0], [0, 0, 1], [0, -noise, 0]]
    return ct.ss(A, B, C, D, inputs=["w", "n", "f"], outputs=["x", "u", "y"])


def cars(count, headway=0.5, lag=0.1, radio=0.15, noise=0.02):
    """The arguments of a Problem. A car reads its gap, the gap's rate, and by radio how the one ahead speeds up."""
    s = ct.tf("s")
    parts = [ct.ss(ct.ss(1 / (lag * s + 1)), inputs="leader", outputs="a0")]
    # The states are the gap's error, its rate without the headway, the acceleration, and the radio's Pade state.
    A = [[0, 1, -headway, 0], [0, 0, -1, 0], [0, 0, -1 / lag, 0], [0, 0, 0, -2 / radio]]
    B = np.pad([[0, 0], [1, 0], [0, 1 / lag], [2 / radio, 0]], ((0, 0), (0, 3)))
    C = [[1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 0], [1, 0, 0, 0], [0, 1, -headway, 0], [0, 0, 0, 2]]
    D = np.zeros((6, 5))
    D[2, 1] = 1
    D[5, 0] = -1
    D[3:, 2:] = noise * np.eye(3)

    def signals(kinds, numbers):
        return [f"{kind}{k}" for k in numbers for kind in kinds]

    noises, sensors = ["ngap", "nrate", "nradio"], ["gap", "rate", "radio"]
    every = range(1, count + 1)
    for k in every:
        inputs = [f"a{k - 1}", *signals(["u", *noises], [k])]
        parts.append(ct.ss(A, B, C, D, inputs=inputs, outputs=signals(["e", "a", "effort", *sensors], [k])))
    inputs = ["leader", *signals(noises, every), *signals(["u"], every)]
    outputs = signals(["e", "a", "effort"], every) + signals(sensors, every)
    P = ct.ss(ct.interconnect(parts, inputs=inputs, outputs=outputs))
    return P, 3 * count, count, np.kron(np.eye(count), np.ones((1, 3)))
