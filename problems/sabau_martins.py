"""The numerical example of Sabau and Martins: is it stabilizable with its pattern, and what is the best design?"""

import control as ct
from report import save_figure, save_text

import normopt

s = ct.tf("s")
G = ct.combine_tf([[1 / (s + 4), 1 / (s - 2)], [1 / (s - 1), 0], [1 / (s + 5), 1 / (s - 3)]])
pattern = [[0, 1, 0], [1, 1, 1]]
report = [
    f"Quadratically invariant: {normopt.is_quadratically_invariant(G, pattern)}",
    f"Stabilizable with the pattern: {normopt.is_stabilizable(G, pattern)}",
]

# The paper's own factors, completed to a true factorization, and its sparsity equation solved.
M = ct.combine_tf([[(s - 1) / (s + 9), 0], [0, (s - 2) * (s - 3) / ((s + 10) * (s + 11))]])
Mt = ct.combine_tf([[(s - 2) / (s + 6), 0, 0], [0, (s - 1) / (s + 7), (s - 3) / (s + 7)], [0, 0, (s - 3) / (s + 8)]])
N = ct.combine_tf(
    [
        [(s - 1) / ((s + 4) * (s + 9)), (s - 3) / ((s + 10) * (s + 11))],
        [1 / (s + 9), 0],
        [(s - 1) / ((s + 5) * (s + 9)), (s - 2) / ((s + 10) * (s + 11))],
    ]
)
Nt = ct.combine_tf(
    [
        [(s - 2) / ((s + 4) * (s + 6)), 1 / (s + 6)],
        [2 * (s + 1) / ((s + 5) * (s + 7)), 1 / (s + 7)],
        [(s - 3) / ((s + 8) * (s + 5)), 1 / (s + 8)],
    ]
)
factors = normopt.DCF.complete(M, N, Mt, Nt)
youla = normopt.sparse_youla(factors, pattern)
K = youla.controller()
report += [
    f"Bezout residual of the completed factors: {factors.bezout_residual():.0e}",
    f"Sparsity residual at a Q of ones: {youla.residual([[1, 1, 1]] * 2):.2f}; at Q0: {youla.residual(youla.Q0):.0e}",
    f"Slowest closed-loop pole under the controller of Q0: {ct.feedback(factors.G, K).poles().real.max():.3f}",
]

problem = normopt.Problem.disturbance_attenuation(G, pattern)
designs = {"H2": normopt.synthesize(problem, "h2"), "H-infinity": normopt.synthesize(problem, "hinf")}
report += [f"\n{design}" for design in designs.values()]

save_text("sabau_martins.txt", "\n".join(report))
save_figure("sabau_martins.png", normopt.plot.step(designs, inputs="d"))
