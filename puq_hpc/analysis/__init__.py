"""What is computed from the points and values of a run."""
