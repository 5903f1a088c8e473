"""From a batch's solutions to its quantities, and to the sums for the fields of u."""

import numpy as np

from puq_hpc.pde.solvers.batched.cg import Batch
from puq_hpc.pde.solvers.batched.kernels import FILES, LANES, Call, kernel, lanes
from puq_hpc.pde.solvers.batched.system import System
from puq_hpc.pde.solvers.samples import Quantity, SampleData, own_quantity
from puq_hpc.pde.solvers.sensitivity import FluxTerms, Sensitivity
from puq_hpc.pde.sparse import Sparse
from puq_hpc.problem import Energy
from puq_hpc.sampling.worker import BatchValues
from puq_hpc.support.types import Floats


class Outputs:
    """Bound to a batch. It is ready once it has been given the mean field's solution."""

    def __init__(self, system: System, batch: Batch) -> None:
        self.system, self.batch, x, ends = system, batch, batch.x, system.ends
        self.offsets = np.zeros((system.linear.height, 1))  # of the parts that no sample changes
        self._pairings: dict[int, Call] = {}
        self._loads: dict[int, Call] = {}
        self.values = lanes(system.linear.height)
        self.energy, self.live, self.paired, self.loaded = lanes(4)
        self._linear = kernel("operator.multiply", len(self.values), *system.linear, x, self.values)
        weights = batch.weight if system.assembler.diffusion is None else system.assembler.diffusion
        self._energy = kernel("operator.energy", len(ends), ends, weights, x, self.energy)
        self.centre = np.empty(0 if system.nodal is None else system.nodal.height)
        if system.nodal is not None:
            self._moments = FILES["operator"].bind_first(
                "moments", len(self.centre), *system.nodal, x, self.centre, self.live
            )

    def quantities(self, data: SampleData) -> list[Quantity]:
        """Return the quantities of the first sample, as `sensitivity` takes them."""
        found, size = [], len(self.system.load)
        for i in range(self.system.linear.height):
            weights = data.weights.get(i)
            own = None if weights is None else np.pad(weights[:, 0], (0, size - len(weights)))
            found.append(own_quantity(self._quantity(i), own, data.offsets.get(i)))
        return found

    def prepare(self, mean: Sensitivity) -> None:
        """Take up u₀ and the fluxes' lifts."""
        system, batch, ends = self.system, self.batch, self.system.ends
        for i, item in enumerate(self.quantities(SampleData())):
            if isinstance(item, FluxTerms):
                z, self.offsets[i] = mean.lifts[i], system.datum * item.surface.sum()
                arrays = ends, batch.weight, z, batch.x, self.paired
                self._pairings[i] = kernel("flux.pairing", len(ends), *arrays)
                if system.varied:
                    row = Sparse.from_entries(1, np.zeros(len(z), int), np.arange(len(z)), z)
                    self._loads[i] = kernel("operator.multiply", 1, *row, batch.b, self.loaded)
                else:
                    self.offsets[i] += item.offset + float((mean.load * z).sum())
            elif not isinstance(item, Energy):
                self.offsets[i] = system.datum * item.sum()
        if system.nodal is not None:
            self.centre[:] = system.nodal.times(mean.u0)

    def __call__(self, data: SampleData, gain: Floats | float, count: int) -> BatchValues:
        """Return the first `count` samples, whose systems have been multiplied by `gain`."""
        system, x, values = self.system, self.batch.x, self.values
        self._linear()
        for i, weights in data.weights.items():
            values[i] = np.einsum("il,il->l", weights, x[: len(weights)] + system.datum)
        scale = system.scale * gain
        for i, flux in system.fluxes.items():
            self._pairings[i]()
            values[i] += system.assembler.junction(i, x) - self.paired / scale
            if system.varied:
                self._loads[i]()
                values[i] += self.loaded / scale + data.offsets.get(i, flux.offset)
        if system.energies:
            self._energy()
            whole = system.assembler.diffusion is None
            values[system.energies] = self.energy / (scale if whole else system.scale)
        self.offsets[list(data.weights)] = 0
        values += self.offsets
        sums = None
        if system.nodal is not None:
            self.live[:] = np.arange(LANES) < count
            self._moments(sums := np.empty((2, len(self.centre))))
        return BatchValues(values[:, :count].T.copy(), sums)

    def _quantity(self, i: int) -> Quantity:
        if i in self.system.energies:
            return Energy()
        if i in self.system.fluxes:
            return self.system.fluxes[i]
        linear, weights = self.system.linear, np.zeros(len(self.system.load))
        row = slice(linear.start[i], linear.start[i + 1])
        weights[linear.column[row]] = linear.value[row]
        return weights
