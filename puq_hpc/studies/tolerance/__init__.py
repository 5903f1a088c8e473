"""A mean to a tolerance, and the errors of a plain run; docs/tolerance.md has the method."""
