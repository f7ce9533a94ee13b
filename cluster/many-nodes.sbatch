#!/bin/sh
# Several nodes in one allocation: a scheduler on the first, and in each task one worker that feeds its GPU,
# with a thread for each core. These listen on the cluster's network, so they require TLS.
# The working folder must be shared by all nodes.
#
#     sbatch cluster/many-nodes.sbatch PIPELINE.toml
#
# For a CPU worker on each core, add --gpus-per-task=0.
# Set HOST to the first node's address if its name does not resolve.
#SBATCH --job-name=gpuqrs
#SBATCH --ntasks=8
#SBATCH --gpus-per-task=1
#SBATCH --cpus-per-task=8
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
set -eu

secrets=$(mktemp -d "$PWD/.gpuqrs-tls.XXXXXX")
trap 'kill ${scheduler:-} ${workers:-} || true; rm -rf "$secrets"' EXIT
openssl req -x509 -newkey rsa:3072 -nodes -days 30 -subj /CN=gpuqrs -keyout "$secrets/key" -out "$secrets/cert" 2>/dev/null
common="--protocol tls --tls-ca-file $secrets/cert --tls-cert $secrets/cert --tls-key $secrets/key
    --scheduler-file $secrets/scheduler.json --no-dashboard --dashboard-address 127.0.0.1:0"

dask scheduler $common --host "${HOST:-$(hostname)}" --port 0 &
scheduler=$!
layout="--nworkers $SLURM_CPUS_PER_TASK --nthreads 1"
if [ "${SLURM_GPUS_ON_NODE:-0}" -gt 0 ]; then layout="--nworkers 1 --nthreads $SLURM_CPUS_PER_TASK"; fi
srun --overlap --cpus-per-task "$SLURM_CPUS_PER_TASK" dask worker $common $layout &
workers=$!

until [ -s "$secrets/scheduler.json" ]; do kill -0 $scheduler; sleep 1; done
address=$(sed -n 's/^  "address": "\(.*\)".*/\1/p' "$secrets/scheduler.json")
gpuqrs run "$@" --scheduler "$address" --tls "$secrets/cert,$secrets/cert,$secrets/key"
