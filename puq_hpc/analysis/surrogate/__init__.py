"""A sparse polynomial surrogate of a quantity, fitted to points and values alone."""

from puq_hpc.analysis.surrogate.fitting import fit, rough_fits
from puq_hpc.analysis.surrogate.record import Surrogate

__all__ = ["Surrogate", "fit", "rough_fits"]
