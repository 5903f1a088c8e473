"""The quantities of a case at points that the user chooses."""

import numpy as np
from numpy.typing import ArrayLike

from puq_hpc.parallel.collective import collective_errors
from puq_hpc.pipeline.loading import LoadedCase, open_model
from puq_hpc.rules.points.listed import Listed
from puq_hpc.sampling.loop import sample
from puq_hpc.support.cube import points_in_cube
from puq_hpc.support.notices import warn
from puq_hpc.support.types import Floats


def solve_at(loaded: LoadedCase, y: ArrayLike) -> dict[str, Floats]:
    """Return each quantity at rank 0's points, along the last axis of y. Collective."""
    comms, names = loaded.comms, tuple(loaded.case.quantities)
    dims = loaded.inputs.count
    with collective_errors(comms.world):
        points = points_in_cube(y, dims, "solve: y") if comms.is_root else np.empty((0, dims))
    rows, shape = points.reshape(-1, dims), comms.world.bcast(points.shape[:-1])
    if 0 in shape:
        return {name: np.empty(shape) for name in names}
    with open_model(loaded) as model:
        for warning in model.omissions.warnings if comms.is_root else ():
            warn(warning)
        found = sample(Listed.of(rows), model.evaluate, comms, batch=model.batch)
    values = comms.world.bcast(found and found.values[0])
    return {name: values[:, i].reshape(shape)[()] for i, name in enumerate(names)}
