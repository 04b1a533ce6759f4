"""Figures of designs and sweeps, on matplotlib.

Where a function takes `designs`, that is one `Design`, a list, a dict from labels to designs, or a `Sweep`. Each
function draws into `ax` if it is given, and never calls ``show``. Those with several panels return the figure, and the
others return their axes.
"""

from normopt.plot.frequency import singular_values
from normopt.plot.responses import disturbance, impulse, step
from normopt.plot.stability import margins
from normopt.plot.structure import patterns, stations
from normopt.plot.studies import convergence, heat_map, sweep, tradeoff

__all__ = [
    "convergence",
    "disturbance",
    "heat_map",
    "impulse",
    "margins",
    "patterns",
    "singular_values",
    "stations",
    "step",
    "sweep",
    "tradeoff",
]
