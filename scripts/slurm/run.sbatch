#!/bin/bash
#SBATCH --job-name=puq
#SBATCH --ntasks=4
#SBATCH --time=1:00:00
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
# One run, which saves and queues itself again before the time limit. The arguments are those of
# `puq run`:
#     sbatch --ntasks=256 scripts/slurm/run.sbatch case.toml --out results/case
# PUQ is the command (default: puq). PUQ_LAUNCHER is the launcher; `puq doctor` names the right one.

# Load your modules and activate your environment here.

read -ra launch <<<"${PUQ_LAUNCHER:-srun --mpi=pmi2 --kill-on-bad-exit}"
arguments=()
for word in "$@"; do  # a requeued job must resume, not start again
    [[ $word == --overwrite && ${SLURM_RESTART_COUNT:-0} != 0 ]] || arguments+=("$word")
done

warned='' woken=yes
"${launch[@]}" "${PUQ:-puq}" run "${arguments[@]}" &
step=$!
trap 'woken=yes warned=yes; kill -USR1 "$step" 2>/dev/null' USR1
trap 'woken=yes' TERM  # it reaches the ranks by itself; wait for them to save
while [[ $woken ]]; do
    woken='' status=0
    wait "$step" || status=$?
done
# A launcher may report a stop as death by a signal.
if [[ $warned ]] && (((status == 75 || status > 128) && ${SLURM_RESTART_COUNT:-0} < 20)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
