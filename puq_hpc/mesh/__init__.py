"""Meshes as plain arrays. Importing this loads no DOLFINx."""
