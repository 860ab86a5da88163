"""Solvers of KKT systems, for the step, the multipliers and the derivatives of a solution."""
