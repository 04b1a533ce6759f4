"""Objectives and constraints on the closed loop: as written, and as measured."""
