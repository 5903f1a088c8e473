#!/bin/bash
#SBATCH --job-name=puq-sweep
#SBATCH --ntasks=4
#SBATCH --time=1:00:00
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
# A parameter sweep as a job array: task i runs CASE with KEY set to value number i, into OUT/i.
#     sbatch --array=0-2 scripts/slurm/sweep.sbatch CASE OUT KEY VALUE...
#     sbatch --array=0-2 scripts/slurm/sweep.sbatch case.toml sweep constants.c 1 0.5 0.1
# PUQ is the command (default: puq). PUQ_LAUNCHER is the launcher; `puq doctor` names the right one.

export SLURM_EXPORT_ENV=ALL  # under --export=NONE, srun would drop what is set up here
unset SRUN_EXPORT_ENV
warned=''
trap 'warned=yes' USR1  # SLURM's warning may come during the set-up

# Load your modules and activate your environment here.

read -ra launch <<<"${PUQ_LAUNCHER:-srun --mpi=pmi2 --kill-on-bad-exit}"
case=$1 out=$2 key=$3 values=("${@:4}") task=${SLURM_ARRAY_TASK_ID:-}
if [[ -z $task ]] || ((task >= ${#values[@]})); then
    echo "Give CASE OUT KEY VALUE..., and sbatch --array=0-N with N + 1 values." >&2
    exit 2
fi

status=75 woken=yes
if [[ ! $warned ]]; then
    "${launch[@]}" "${PUQ:-puq}" run "$case" --set "$key=${values[task]}" --out "$out/$task" &
    step=$!
    trap 'woken=yes warned=yes; kill -USR1 "$step" 2>/dev/null' USR1
    trap 'woken=yes' TERM  # it reaches the ranks by itself; wait for them to save
    while [[ $woken ]]; do
        woken='' status=0
        wait "$step" || status=$?
    done
fi

# From 24.05, SLURM requeues a job that ends within its grace time, if PreemptMode says so. After a
# requeue of the job's own, it would take the end of the next attempt for a preemption too.
slurm_requeues() {
    [[ $(scontrol show config) =~ SLURM_VERSION\ *=\ ([0-9]+) ]] && ((BASH_REMATCH[1] >= 24)) &&
        [[ $(scontrol show partition "$SLURM_JOB_PARTITION") =~ PreemptMode=[A-Z,]*REQUEUE ]]
}

# Any other preempted job queues itself again, unless SLURM is ending it already: a requeue would
# undo even scancel. Status 0 is no exception: Open MPI's mpiexec gives it when preempted.
id=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
id=${id:-${SLURM_JOB_ID:-}}
state=$([[ $id ]] && SLURM_TIME_FORMAT=standard scontrol show job "$id")
[[ ! $state || $state =~ JobState=RUNNING|Reason=TimeLimit ]] || exit "$status"
if [[ $state =~ PreemptTime=[0-9] ]] && slurm_requeues; then exit "$status"; fi
stopped=$((status == 75 || status > 128))  # a launcher may report a stop as death by a signal
if [[ $state =~ PreemptTime=[0-9] || $warned && $stopped == 1 && ${SLURM_RESTART_COUNT:-0} -lt 20 ]]
then
    trap '' TERM  # the requeue sends it, also to scontrol itself
    scontrol requeue "$id"
fi
exit "$status"
