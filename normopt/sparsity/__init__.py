"""Patterns, quadratic invariance, stations and fixed modes."""
