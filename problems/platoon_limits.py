"""A platoon that sees only ahead, with limits on spacing error and acceleration when the leader speeds up.

gap_i' = v_i,   v_i' = a_(i-1) - a_i,   lag a_i' = command_i + push_i - a_i

Here v_i is the speed relative to the vehicle ahead, and a_0 is the leader's acceleration. Only gaps are measured.
"""

import control as ct
import numpy as np
from report import markdown, save_figure, save_text

import normopt
from normopt import H2, StepEnvelope

VEHICLES, LAG, PERIOD, PUSH, NOISE = 3, 0.5, 0.25, 0.3, 0.05
MOST_GAP, MOST_ACCELERATION = 1.0, 1.35  # in m and m/s^2, for a leader that accelerates at 1 m/s^2


def named(base):
    return [f"{base}[{k + 1}]" for k in range(VEHICLES)]


eye, zero, first = np.eye(VEHICLES), np.zeros((VEHICLES, VEHICLES)), np.eye(VEHICLES, 1)
A = np.block([[zero, eye, zero], [zero, zero, np.eye(VEHICLES, k=-1) - eye], [zero, zero, -eye / LAG]])
B = np.block([[0 * first, zero, zero, zero], [first, zero, zero, zero], [0 * first, PUSH * eye / LAG, zero, eye / LAG]])
C = np.block([[eye, zero, zero], [zero, zero, eye], [zero, zero, zero], [eye, zero, zero]])
D = np.zeros((len(C), B.shape[1]))
D[-2 * VEHICLES :, -2 * VEHICLES :] = np.block([[zero, eye], [NOISE * eye, zero]])
inputs = ["leader", *named("push"), *named("noise"), *named("u")]
outputs = [*named("gap"), *named("accel"), *named("command"), *named("y")]
P = ct.ss(A, B, C, D, inputs=inputs, outputs=outputs).sample(PERIOD)
problem = normopt.Problem(P, VEHICLES, VEHICLES, np.tri(VEHICLES))

times = PERIOD * np.arange(81)
limits = [
    StepEnvelope.peak(times, MOST_GAP, "gap", "leader"),
    StepEnvelope(times, upper=MOST_ACCELERATION, outputs="accel", inputs="leader"),
]
cost = H2(outputs=["gap", "command"])
designs = {
    "no limits": normopt.synthesize(problem, cost),
    "with limits": normopt.synthesize(problem, cost, constraints=limits),
}

rows = []
for name, design in designs.items():
    response = abs(ct.step_response(design.closed_loop, times, input=0).outputs)
    peaks = response[:VEHICLES].max(), response[VEHICLES : 2 * VEHICLES].max()
    rows.append([name, *(f"{value:.4f}" for value in (design.norm, design.lower_bound, *peaks)), design.order])
header = ["design", "H2 norm", "lower bound", "largest gap error, m", "largest acceleration, m/s^2", "order"]
save_text("platoon_limits.md", markdown(header, rows))
save_figure("platoon_limits.png", normopt.plot.step(designs, 12, outputs=["gap", "accel"], inputs="leader"))
