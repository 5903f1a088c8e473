"""Expressions: parsed into programs, evaluated and enclosed."""
