"""Statistics of elliptic PDEs with random coefficients, by lattice rules under MPI."""
