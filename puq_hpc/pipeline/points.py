"""The quantities of a case at points that the user chooses."""

import numpy as np
from numpy.typing import ArrayLike

from puq_hpc.parallel.collective import collective_errors
from puq_hpc.pipeline.loading import LoadedCase, open_model
from puq_hpc.rules.points.listed import Listed
from puq_hpc.sampling.loop import sample
from puq_hpc.support.errors import InputError
from puq_hpc.support.notices import warn
from puq_hpc.support.types import Floats


def solve_at(loaded: LoadedCase, y: ArrayLike) -> dict[str, Floats]:
    """Return each quantity at rank 0's points, along the last axis of y. Collective."""
    comms, names = loaded.comms, tuple(loaded.case.quantities)
    dims = loaded.inputs.count
    with collective_errors(comms.world):
        points = _checked(y, dims) if comms.is_root else np.empty((0, dims))
    rows, shape = points.reshape(-1, dims), comms.world.bcast(points.shape[:-1])
    if 0 in shape:
        return {name: np.empty(shape) for name in names}
    with open_model(loaded) as model:
        for warning in model.omissions.warnings if comms.is_root else ():
            warn(warning)
        found = sample(Listed.of(rows), model.evaluate, comms, batch=model.batch)
    values = comms.world.bcast(found and found.values[0])
    return {name: values[:, i].reshape(shape)[()] for i, name in enumerate(names)}


def _checked(y: ArrayLike, terms: int) -> Floats:
    try:
        points = np.asarray(y)
    except ValueError:  # rows of different lengths
        points = np.asarray(None)
    if points.dtype.kind not in "iuf":
        raise InputError("must be an array of real numbers, with a point a row.", key="solve: y")
    if points.shape[-1:] != (terms,):
        raise InputError(
            f"has the shape {points.shape}, and the case has {terms} parameter(s). "
            f"Give one point as ({terms},), or many as (count, {terms}).",
            key="solve: y",
        )
    if (outside := points[~(np.abs(points) <= 0.5)]).size:
        raise InputError(
            f"holds {outside[0]:g}, and every y_j lies in [−1/2, 1/2]. Give y, not Θ(y); from "
            "points in [0, 1], subtract 1/2.",
            key="solve: y",
        )
    return points.astype(float, copy=False)
