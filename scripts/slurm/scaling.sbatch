#!/bin/bash
#SBATCH --job-name=puq-scaling
#SBATCH --ntasks=16
#SBATCH --exclusive
#SBATCH --time=1:00:00
#SBATCH --open-mode=append
#SBATCH --requeue
# Strong or weak scaling, on 1, 2, 4, ... ranks up to the job's tasks, into OUT/MODE-RANKS.
#     sbatch --ntasks=256 scripts/slurm/scaling.sbatch strong|weak CASE OUT [more for puq run]
#     python benchmarks/scaling.py --results OUT      # the tables and the plot
# Strong scaling runs the case as it is. Weak scaling gives it two shifts for each rank.
# PUQ is the command (default: puq). PUQ_LAUNCHER is the launcher; `puq doctor` names the right one.
# Without SLURM: PUQ_RANKS="1 2" PUQ_LAUNCHER=mpiexec bash scripts/slurm/scaling.sbatch ...

export SLURM_EXPORT_ENV=ALL  # under --export=NONE, srun would drop what is set up here
unset SRUN_EXPORT_ENV

# Load your modules and activate your environment here.

set -e
read -ra launch <<<"${PUQ_LAUNCHER:-srun --mpi=pmi2 --kill-on-bad-exit}"
mode=$1 case=$2 out=$3
if [[ $mode != strong && $mode != weak || -z $out ]]; then
    echo "Give strong or weak, then CASE and OUT." >&2
    exit 2
fi
read -ra counts <<<"${PUQ_RANKS:-}"
if ((${#counts[@]} == 0)); then
    for ((ranks = 1; ranks < ${SLURM_NTASKS:-1}; ranks *= 2)); do counts+=("$ranks"); done
    counts+=("${SLURM_NTASKS:-1}")
fi

# From 24.05, SLURM requeues a job that ends within its grace time, if PreemptMode says so. After a
# requeue of the job's own, it would take the end of the next attempt for a preemption too.
slurm_requeues() {
    [[ $(scontrol show config) =~ SLURM_VERSION\ *=\ ([0-9]+) ]] && ((BASH_REMATCH[1] >= 24)) &&
        [[ $(scontrol show partition "$SLURM_JOB_PARTITION") =~ PreemptMode=[A-Z,]*REQUEUE ]]
}

# Any other preempted job queues itself again, to start afresh, unless SLURM is ending it already.
# Status 0 is no exception: Open MPI's mpiexec gives it when preempted.
leave_if_preempted() {
    local state
    state=$([[ ${SLURM_JOB_ID:-} ]] && SLURM_TIME_FORMAT=standard scontrol show job "$SLURM_JOB_ID")
    [[ $state =~ JobState=RUNNING.*PreemptTime=[0-9] ]] || return 0
    trap '' TERM  # the requeue sends it, also to scontrol itself
    slurm_requeues || scontrol requeue "$SLURM_JOB_ID"
    exit $((status ? status : 75))
}

for ranks in "${counts[@]}"; do
    arguments=("$case" --out "$out/$mode-$ranks" --overwrite "${@:4}")
    [[ $mode == strong ]] || arguments+=(--set "rule.shifts=$((2 * ranks))")
    status=0
    "${launch[@]}" -n "$ranks" "${PUQ:-puq}" run "${arguments[@]}" || status=$?
    leave_if_preempted || true
    ((status == 0)) || exit "$status"
done
