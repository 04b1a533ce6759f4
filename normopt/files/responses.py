"""A measured response in an frd object of MATLAB or Octave."""

from __future__ import annotations

import math
from typing import Any

import control as ct
import numpy as np

from normopt.errors import InvalidProblemError
from normopt.files import matlab
from normopt.files.matrices import Reader
from normopt.files.objects import Model
from normopt.files.scopes import named

# The names of each property, in the layouts of `objects`.
_RESPONSE = ("Response", "ResponseData", "H")
_FREQUENCY = ("Frequency", "w")
_UNIT = ("FrequencyUnit", "FreqUnits", "Units")
# Radians in each unit of frequency: for each unit of the file's time, and for each second.
_PER_TIME_UNIT = {"rad/timeunit": 1.0, "cycles/timeunit": math.tau}
_PER_SECOND = {"rad/s": 1.0, "hz": math.tau, "khz": 1e3 * math.tau, "mhz": 1e6 * math.tau, "ghz": 1e9 * math.tau}
_PER_SECOND["rpm"] = math.tau / 60
_DAY = 86400.0
_SECONDS = {"nanoseconds": 1e-9, "microseconds": 1e-6, "milliseconds": 1e-3, "seconds": 1.0, "minutes": 60.0}
_SECONDS |= {"hours": 3600.0, "days": _DAY, "weeks": 7 * _DAY, "months": 365.25 / 12 * _DAY, "years": 365.25 * _DAY}


def is_frd(members: dict[str, Any]) -> bool:
    return isinstance(members, Model) and any(key in members for key in _RESPONSE)


def read_frd(reader: Reader) -> ct.FrequencyResponseData:
    """Any delays become part of the response."""
    values = _property(reader, _RESPONSE)
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "iufc" or not 2 <= values.ndim <= 3:
        raise InvalidProblemError(f"The response of {reader.source} is not that of one model. Save a single frd.")
    omega = reader.checked(_property(reader, _FREQUENCY), "The frequencies").ravel() * _radians(reader)
    values = np.atleast_3d(values).astype(complex)
    if values.shape[2] != len(omega) or not values.size:
        raise InvalidProblemError(
            f"The response of {reader.source} has the shape {values.shape}, for {len(omega)} frequencies."
        )
    times = reader.dead_times(values.shape[:2]) * float(reader.dt or 1)
    labels = reader.labels(inputs=values.shape[1], outputs=len(values))
    return ct.frd(values * np.exp(-1j * times[:, :, None] * omega), omega, reader.dt, **labels)


def _property(reader: Reader, names: tuple[str, ...]) -> Any:
    return next(iter(named(reader.scope.members, names, reader.source).values()), None)


def _radians(reader: Reader) -> float:
    """For each unit of the file's time, in one unit of its frequencies."""
    unit, time = ("".join(matlab.texts(_property(reader, names)) or []) for names in (_UNIT, ("TimeUnit",)))
    if (unit or "rad/TimeUnit").lower() in _PER_TIME_UNIT:
        return _PER_TIME_UNIT[(unit or "rad/TimeUnit").lower()]
    if unit.lower() not in _PER_SECOND or (time or "seconds").lower() not in _SECONDS:
        raise InvalidProblemError(
            f"{reader.source} has frequencies in {unit!r} and times in {time or 'seconds'!r}, which are not known. "
            "In MATLAB, save chgFreqUnit(P, 'rad/TimeUnit')."
        )
    return _PER_SECOND[unit.lower()] * _SECONDS[(time or "seconds").lower()]
