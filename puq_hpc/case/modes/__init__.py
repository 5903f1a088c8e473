"""Modes from array files."""
