"""Mesh, assembly, batched solve and quantities."""
