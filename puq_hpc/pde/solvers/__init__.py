"""The two solvers, and what they share."""
