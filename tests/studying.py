"""Make small studies in this process."""

from mpi4py import MPI

from puq_hpc.case.load import load_case
from puq_hpc.parallel.communicators import make_communicators
from puq_hpc.pipeline.destination import Destination
from puq_hpc.studies.convergence.curves import Request
from puq_hpc.studies.convergence.run import run_study


def study(folder, kind, case, *changes, overwrite=False, **request):
    """Return a study's record as JSON, without writing its files."""
    destination = Destination(folder, overwrite, ())
    case, request = load_case(case, changes), Request(kind, **request)
    with (
        make_communicators(MPI.COMM_SELF) as comms,
        run_study(case, request, comms, destination) as record,
    ):
        return record.to_json()


def column(series, key):
    return [row[key] for row in series["rows"]]
