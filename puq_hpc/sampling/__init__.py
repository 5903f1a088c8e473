"""The one sampling loop, and its scheduler."""
