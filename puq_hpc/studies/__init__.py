"""One run, and the loops over runs: convergence and tolerance."""
