"""Expressions as programs: their operations, and enclosures of their values."""
