"""A surrogate's polynomial as a series in one parameter."""

import numpy as np
from scipy.sparse import csr_array

from puq_hpc.analysis.surrogate.basis import combine
from puq_hpc.analysis.surrogate.record import Surrogate
from puq_hpc.support.types import Floats


def series_in(surrogate: Surrogate, parameter: int, y: Floats) -> Floats:
    """Return C such that P = Σ_m C[m, k] φ_m(t) at y[k] with its `parameter` replaced by t.

    `basis.basis_values` gives the φ_m. P is log G if the surrogate is logarithmic.
    """
    others = surrogate.degrees.copy()
    power = others[:, [parameter]].toarray().ravel()
    others.data[others.indices == parameter] = 0
    others.eliminate_zeros()
    weights = csr_array((surrogate.coefficients, (power, np.arange(len(power)))))
    return combine(surrogate.families, others, weights, y)
