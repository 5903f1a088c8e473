"""Meshes as plain arrays: shapes, files, refinement, and the way into DOLFINx."""
