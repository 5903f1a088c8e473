"""Multilevel quasi-Monte Carlo: runs to a tolerance, and the errors of a plain run."""
