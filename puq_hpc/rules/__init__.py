"""Cubature rules on plain arrays: weights, CBC, lattices, nets and their files."""
