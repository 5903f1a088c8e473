"""The coefficient a = ā exp(Σ Θ_j ψ_j), which is taken at quadrature points."""
