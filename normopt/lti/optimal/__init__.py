"""Optimal control with no pattern: Riccati equations, inner factors, and what makes a problem singular."""
