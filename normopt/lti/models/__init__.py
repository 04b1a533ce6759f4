"""Transformations of models: realization, scaling, truncation, sampling and delays."""
