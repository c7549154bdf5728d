#!/bin/bash
#SBATCH --job-name=mlouu-study
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120

# Two minutes before the time limit Slurm sends SIGUSR1 to this script, which passes it on.
mlouu run study.in &
study=$!
trap 'kill -USR1 "$study"' USR1

# A signal cuts `wait` short, so wait until the study is really gone.
while kill -0 "$study" 2>/dev/null; do wait "$study"; done
wait "$study"
status=$?

# 128 + SIGUSR1: stopped cleanly and unfinished. The same command continues it.
if [ "$status" -eq $((128 + $(kill -l USR1))) ]; then
    exec scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
