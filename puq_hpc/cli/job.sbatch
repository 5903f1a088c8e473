# SLURM warns this script before the time limit, and sends the ranks TERM when it preempts the job.
# They then save and stop, and the job queues again.
stored() { find "$out/checkpoint" -name values.bin -printf '%s %p\n' 2>/dev/null | sort; }
result() { stat -c '%i %y' "$out/result.json" 2>/dev/null; }
before=$(stored) old_result=$(result)
status=75 woken=yes
if [[ ! $warned ]]; then
    "${launch[@]}" "${run[@]}" &
    step=$!
    trap 'woken=yes warned=yes; kill -USR1 "$step" 2>/dev/null' USR1
    trap 'woken=yes' TERM  # it reaches the ranks by itself; wait for them to save
    while [[ $woken ]]; do
        woken='' status=0
        wait "$step" || status=$?
    done
fi
# Open MPI's launcher reports success when SLURM has ended its daemons, and the ranks with them.
if [[ $status == 0 && ${launch[0]##*/} =~ ^(mpiexec|mpirun) ]] &&
    [[ ! $(result) || $(result) == "$old_result" ]]; then
    echo "${launch[0]} ended before the run had finished. The same command resumes it." >&2
    status=75
fi
((status)) || exit 0

# From 24.05, SLURM requeues a job that ends within its grace time, if PreemptMode says so. After a
# requeue of the job's own, it would take the end of the next attempt for a preemption too.
slurm_requeues() {
    [[ $(scontrol show config) =~ SLURM_VERSION\ *=\ ([0-9]+) ]] && ((BASH_REMATCH[1] >= 24)) &&
        [[ $(scontrol show partition "$SLURM_JOB_PARTITION") =~ PreemptMode=[A-Z,]*REQUEUE ]]
}

# Any other preempted job queues itself again, unless SLURM is ending it already: a requeue would
# undo even scancel.
id=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
id=${id:-${SLURM_JOB_ID:-}}
state=$([[ $id ]] && SLURM_TIME_FORMAT=standard scontrol show job "$id")
[[ ! $state || $state =~ JobState=RUNNING|Reason=TimeLimit ]] || exit "$status"
if [[ $state =~ PreemptTime=[0-9] ]]; then
    echo "The job is preempted: queueing job $id again." >&2
    if slurm_requeues; then exit "$status"; fi
elif [[ ! $warned ]] || ((status != 75 && status <= 128)); then  # a stop may look like a kill
    exit "$status"
elif [[ $(stored) == "$before" ]]; then
    echo "No solve was saved within the time limit. Submit it again with more time." >&2
    exit "$status"
else
    echo "The time limit is near: queueing job $id again." >&2
fi
trap '' TERM  # the requeue sends it, also to scontrol itself
scontrol requeue "$id" || echo "That failed. Submit it again to resume." >&2
exit "$status"
