"""Convergence in points, terms or mesh."""
