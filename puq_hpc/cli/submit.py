"""`puq submit`: check a case, write a SLURM batch script for its run, and queue it."""

import argparse
import shlex
import sys
from typing import Any

from puq_hpc.case.load import load_case
from puq_hpc.cli import run, slurm
from puq_hpc.cli.options import count, output_folder
from puq_hpc.cli.precheck import precheck
from puq_hpc.parallel.startup import mpi_library
from puq_hpc.support.errors import InputError
from puq_hpc.support.files import replacing


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `puq run`, which are passed on, and those of the job."""
    run.configure(parser)
    add = parser.add_argument_group("the job").add_argument
    add("--nodes", type=count, metavar="N", help="how many nodes (default: as the tasks need)")
    add("--tasks", type=count, metavar="N", help="MPI ranks in all (default: one a node)")
    add("--time", default="1:00:00", help="the limit before each requeue (default: 1:00:00)")
    add("--partition", metavar="NAME", help="SLURM's partition")
    add("--account", metavar="NAME", help="the account to charge")
    repeated: dict[str, Any] = {"action": "append", "default": []}
    add("--setup", metavar="LINE", help="shell code to run first; may be repeated", **repeated)
    add("--sbatch", metavar="OPTION", help="as in mem=64G; may be repeated", **repeated)
    add("--launcher", metavar="COMMAND", help="in place of the one that fits the MPI in use")
    add("--dry-run", action="store_true", help="print the script, and queue nothing")


def execute(arguments: argparse.Namespace) -> int:
    """Queue the job, or print its script."""
    run.goal_of(arguments)
    job = _job(arguments)
    text = slurm.script(job)
    precheck(arguments.case, arguments.set, None if arguments.dry_run or job.overwrite else job.out)
    if arguments.dry_run:
        print(text, end="")
        return 0
    try:
        job.out.mkdir(parents=True, exist_ok=True)  # SLURM does not make the log's folder
    except OSError as error:
        raise InputError(
            f"{job.out}: cannot be made: {error.strerror}. Choose another folder with --out."
        ) from None
    number = slurm.submit(text)
    print(f"Submitted job {number}. Its log will be {job.out / f'job-{number}.log'}")
    with replacing(job.out / f"job-{number}.sbatch") as scratch:
        scratch.write_text(text, errors="surrogateescape")
    return 0


def _job(arguments: argparse.Namespace) -> slurm.Job:
    group = load_case(arguments.case, arguments.set).solver.group
    nodes, tasks = arguments.nodes, arguments.tasks or (arguments.nodes or 1) * group
    if nodes and tasks < nodes:
        raise InputError(f"--tasks: {tasks} is fewer than the {nodes} nodes. It counts all ranks.")
    if tasks % group:
        raise InputError(f"--tasks: {tasks} is no multiple of solver.group, {group}. Change one.")
    try:
        launcher = shlex.split(arguments.launcher or "") or slurm.launcher(mpi_library(), tasks)
    except ValueError as error:
        raise InputError(f"--launcher: {error}. Write it as you would in a shell.") from None
    named = {"partition": arguments.partition, "account": arguments.account}
    options = [f"{name}={value}" for name, value in named.items() if value] + arguments.sbatch
    case = str(arguments.case.absolute())
    return slurm.Job(
        name=f"puq-{arguments.case.stem}",
        out=output_folder(arguments).absolute(),
        launcher=launcher,
        command=[sys.executable, "-P", "-m", "puq_hpc", "run", case, *_passed_on(arguments)],
        overwrite=arguments.overwrite,
        tasks=tasks,
        nodes=nodes,
        seconds=slurm.seconds(arguments.time),
        options=[f"--{option.removeprefix('--')}" for option in options],
        setup=arguments.setup,
    )


def _passed_on(arguments: argparse.Namespace) -> list[str]:
    """Return the options of `puq run` that were given, but for those that the script adds."""
    parser = argparse.ArgumentParser()
    run.configure(parser)
    words = []
    for name, default in vars(parser.parse_args(["CASE"])).items():
        value, flag = getattr(arguments, name), f"--{name.replace('_', '-')}"
        if name not in ("case", "out", "overwrite") and value != default:
            values = value if isinstance(value, list) else [value]
            words += [flag if one is True else f"{flag}={one}" for one in values]
    return words
