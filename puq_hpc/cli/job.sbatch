# SLURM warns this script before the time limit. The ranks then save and stop, and the job queues
# again. TERM (scancel, preemption) reaches the ranks by itself; wait for them to save.
stored() { find "$out/checkpoint" -name values.bin -printf '%s %p\n' 2>/dev/null | sort; }
before=$(stored) warned='' woken=yes
"${launch[@]}" "${run[@]}" &
step=$!
trap 'woken=yes warned=yes; kill -USR1 "$step" 2>/dev/null' USR1
trap 'woken=yes' TERM
while [[ $woken ]]; do
    woken='' status=0
    wait "$step" || status=$?
done

# A launcher may report a stop as death by a signal.
if [[ $warned ]] && ((status == 75 || status > 128)); then
    if [[ $(stored) != "$before" ]]; then
        echo "The time limit is near: queueing job $SLURM_JOB_ID again." >&2
        trap '' TERM  # the requeue sends it, also to scontrol itself
        scontrol requeue "$SLURM_JOB_ID" || echo "That failed. Submit it again to resume." >&2
    else
        echo "No solve was saved within the time limit. Submit it again with more time." >&2
    fi
fi
exit "$status"
