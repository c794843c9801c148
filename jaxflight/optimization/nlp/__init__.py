"""Sparse nonlinear programs and their solvers. Nothing here knows of flight."""
