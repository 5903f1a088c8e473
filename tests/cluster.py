"""A real SLURM with two nodes, in network and process namespaces of its own.

No interface of it leads outside, and all its processes end with the shell that holds it.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from launching import ENVIRONMENT

PATH = f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin:/sbin"
TOOLS = ("unshare", "nsenter", "ip", "mungekey", "munged", "slurmctld", "slurmd", "sbatch")
# A requeued job waits for its old credentials to expire, by default for two minutes.
CONFIGURATION = """\
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=16817
SlurmUser=root
AuthInfo=socket={home}/munge.sock,cred_expire=5
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/%n
SlurmctldPidFile={home}/ctld.pid
SlurmdPidFile={home}/%n.pid
SlurmctldLogFile={home}/ctld.log
SlurmdLogFile={home}/%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
MpiDefault=none
MailProg=/bin/true
ReturnToService=2
KillWait=10
NodeName=n1 NodeHostname=localhost NodeAddr=127.0.0.1 Port=16818 CPUs=64
NodeName=n2 NodeHostname=localhost NodeAddr=127.0.0.1 Port=16819 CPUs=64
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
PartitionName=p Nodes=ALL Default=YES State=UP PriorityTier=1 GraceTime=600
PartitionName=cancel Nodes=ALL State=UP PriorityTier=1 GraceTime=600 PreemptMode=CANCEL
PartitionName=urgent Nodes=ALL State=UP PriorityTier=2 PreemptMode=OFF
"""
# Open MPI 5.0.7's mpiexec crashes in a job on a host that has no address but the loopback's.
START = """
ip link set lo up
ip address add 127.0.0.2/8 dev lo
ip link add name inner type bridge
ip address add 10.0.0.1/24 dev inner
ip link set inner up
mkdir state n1 n2
mungekey --keyfile="$PWD/munge.key"
munged --force --key-file="$PWD/munge.key" --socket="$PWD/munge.sock" \\
    --pid-file="$PWD/munge.pid" --log-file="$PWD/munge.log" --seed-file="$PWD/munge.seed"
slurmctld
slurmd -N n1
slurmd -N n2
echo started
read -r
"""


class Unavailable(Exception):
    """SLURM cannot start on this machine."""


class Cluster:
    def __init__(self, holder, home):
        self.enter = ["nsenter", f"--net=/proc/{holder}/ns/net"]
        self.env = environment(home)

    def run(self, *words, cwd=None, env=None, check=True, keys=""):
        """Run a command as on a login node."""
        done = subprocess.run(
            [*self.enter, *map(str, words)],
            cwd=cwd,
            env={**self.env, **(env or {})},
            input=keys,
            capture_output=True,
            text=True,
            timeout=180,
        )
        assert not (check and done.returncode), done.stderr
        return done

    def queue(self, *words, **options):
        """Run a command that submits a job, and return the job's number."""
        return re.search(r"job (\d+)", self.run(*words, **options).stdout)[1]

    def type(self, line, *options, **more):
        """Type a line into the shell of `srun --pty bash`, and return what the terminal shows."""
        shell = shlex.join(["srun", *options, "--pty", "bash", "--norc", "--noediting"])
        keys = f"{line}; exit\n"
        return self.run("script", "-qec", shell, "/dev/null", keys=keys, check=False, **more).stdout

    def preempt(self):
        """Queue a short job that preempts all others, and return its number."""
        return self.queue("sbatch", "-purgent", "-n128", "--output=/dev/null", "--wrap=true")

    def show(self, job, key):
        return re.search(rf"\b{key}=(\S*)", self.run("scontrol", "show", "job", job).stdout)[1]

    def finish(self, job):
        """Wait until the job has left the queue, and return its exit status."""
        until(lambda: not self.run("squeue", "--noheader", "--jobs", job).stdout)
        return int(self.show(job, "ExitCode").partition(":")[0])


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s in vain")
        time.sleep(0.2)


def environment(home):
    """Return an environment that knows no other cluster, even if the tests run on one."""
    foreign = ("SLURM", "SBATCH", "SRUN", "SQUEUE", "SINFO", "PMI")
    own = {key: value for key, value in ENVIRONMENT.items() if not key.startswith(foreign)}
    # Open MPI takes the two nodes for two hosts, and avoids the loopback unless it is named.
    loopback = {"OMPI_MCA_btl": "self,tcp", "OMPI_MCA_btl_tcp_if_include": "lo"}
    own["TMPDIR"] = str(home)  # it names its folders by process numbers, which clusters repeat
    return {**own, **loopback, "PATH": PATH, "SLURM_CONF": str(home / "slurm.conf")}


@contextmanager
def two_nodes():
    if missing := [tool for tool in TOOLS if not shutil.which(tool, path=PATH)]:
        raise Unavailable(f"{missing[0]} is missing; install slurm-wlm, munge and iproute2")
    if os.geteuid():
        raise Unavailable("its daemons and namespaces need root")
    with tempfile.TemporaryDirectory(prefix="slurm", ignore_cleanup_errors=True) as folder:
        home = Path(folder)
        (home / "slurm.conf").write_text(CONFIGURATION.format(home=home))
        options = {"cwd": home, "env": environment(home), "text": True}
        release = subprocess.check_output(["slurmd", "-V"], **options).split()[1]
        if int(release.partition(".")[0]) >= 24:
            (home / "cgroup.conf").write_text("CgroupPlugin=disabled\n")
        private = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with (
            (home / "start.log").open("w") as log,
            subprocess.Popen(
                [*private, "bash", "-ec", START], stderr=log, **pipes, **options
            ) as up,
        ):
            cluster = Cluster(up.pid, home)
            states = ["sinfo", "--noheader", "--Node", "--partition=p", "--format=%t"]
            try:
                if up.stdout.readline() != "started\n":
                    raise TimeoutError
                until(lambda: cluster.run(*states, check=False).stdout.split() == ["idle"] * 2, 30)
            except TimeoutError:
                lines = [path.read_text().splitlines()[-2:] for path in home.glob("*.log")]
                raise Unavailable(f"its daemons did not start: {lines}") from None
            yield cluster
