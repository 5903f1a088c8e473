"""Python functions in place of expressions, or of the PDE."""
