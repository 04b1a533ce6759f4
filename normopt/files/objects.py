"""The properties of an ss, tf, zpk or frd object, in each of the layouts that MATLAB and Octave have used.

| Written by | Matrices, period and delays | Names |
| --- | --- | --- |
| Recent MATLAB | In the object ``Data_``, one for each model of an array | ``InputName_`` and so on |
| MATLAB around 2010 | In the object ``Data`` of the parent ``lti`` | In ``lti`` or its parent ``dynamicsys`` |
| Earlier MATLAB, and Octave | Fields of the object and of its parent ``lti`` | In ``lti`` |
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from normopt.files import matlab
from normopt.files.matlab import BY_HAND, ModelObject, Opaque

_PARENTS = ("lti", "dynamicsys")
_SHARED = ("InputName", "OutputName", "TimeUnit", "FrequencyUnit")
# In the earliest layout, an array of models keeps these properties in cells, or stacks them along further axes.
_IN_CELLS = ("a", "b", "c", "e")
_STACKED = ("d", "num", "den", "z", "p", "k")
_UNKNOWN = Opaque(f"is a model in a layout that is not known. To save its matrices, {BY_HAND}")


class Model(dict[str, Any]):
    """The properties of one model."""


def needs_mat_io(model: ModelObject) -> bool:
    """Tell whether this is a readable model whose properties SciPy could not decode."""
    if model.kind not in matlab.READABLE:
        return False
    return matlab.is_left_by_scipy(model.content) or matlab.is_left_by_scipy(_properties(model.content).get("Data"))


def array_shape(model: ModelObject) -> tuple[int, ...]:
    """Return the shape of an array of models. For a single model it has no axes, or one entry."""
    properties = _properties(model.content)
    if "Data" in properties:
        return getattr(properties["Data"], "shape", ()) if matlab.is_cell(properties["Data"]) else ()
    return next((np.shape(properties[key])[2:] for key in _STACKED if key in properties), ())


def element(model: ModelObject, position: int) -> Model | Opaque:
    """Return the model at this position of the array, counted from 0 and column by column."""
    if model.kind not in matlab.READABLE:
        return model
    properties = _properties(model.content)
    if not properties:
        return _UNKNOWN
    if "Data" not in properties:
        return _from_fields(properties, position, math.prod(array_shape(model)))
    data = properties["Data"]
    if matlab.is_cell(data):
        data = data.ravel(order="F")[position]
    numbers = _properties(data)
    # A missing record of the period or the delays does not say that the model has none.
    delay = matlab.plain(numbers.pop("Delay", None))
    if "Ts" not in numbers or not isinstance(delay, dict):
        return _UNKNOWN
    numbers |= {key: properties[key] for key in _SHARED if key in properties}
    delays = {f"{place}Delay": times for place, times in delay.items()}
    return Model({key: matlab.plain(value) for key, value in numbers.items()} | delays)


def _properties(content: Any) -> dict[str, Any]:
    """Return the properties of an object and of its parents, without the underscore that ends a private name."""
    if isinstance(properties := getattr(content, "properties", None), dict):
        return {key.removesuffix("_"): value for key, value in properties.items()}
    if matlab.is_left_by_scipy(content) or not matlab.fields(content) or content.size != 1:
        return {}
    properties = {field: content.flat[0][field] for field in matlab.fields(content)}
    for parent in _PARENTS:
        if matlab.fields(properties.get(parent)):
            properties = _properties(properties.pop(parent)) | properties
    return properties


def _from_fields(properties: dict[str, Any], position: int, count: int) -> Model | Opaque:
    """Take one of `count` models from an array in the earliest layout."""
    model = Model({key: matlab.plain(value) for key, value in properties.items()})
    for key, value in model.items():
        if key in _IN_CELLS and matlab.is_cell(value):
            if value.size not in (0, count):
                return _UNKNOWN
            model[key] = value.ravel(order="F")[position] if value.size else np.zeros((0, 0))
        elif key in _STACKED and np.ndim(value) > 2:
            if math.prod(value.shape[2:]) != count:
                return _UNKNOWN
            model[key] = value.reshape((*value.shape[:2], count), order="F")[:, :, position]
    return model
