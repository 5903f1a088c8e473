"""Refuse data that make the problem ill posed, for any values of its parameters."""
