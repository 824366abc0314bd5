#!/bin/bash
# One dhboot command on a Dask cluster that lives inside one SLURM allocation:
#   sbatch deploy/slurm/run.sbatch compile    # once an installation and kind of node
#   sbatch --nodes=10 deploy/slurm/run.sbatch bootstrap events/ --response revenue --groups user \
#       --out result.zarr --seed 1
# Submit from a shared folder, with dhboot on the PATH. With --out, a job that is requeued or
# submitted again resumes. DHBOOT_INTERFACE names the network to use, such as ib0.
#SBATCH --job-name=dhboot
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --output=dhboot-%j.out
#SBATCH --error=dhboot-%j.log
#SBATCH --open-mode=append
set -euo pipefail

# These take no scheduler, and run on the first node alone.
case ${1:---help} in
    compile | show | demo | -*) exec dhboot "$@" ;;
esac

# Every node must see this folder, and no other user may.
private=$(mktemp -d "$PWD/.dhboot-$SLURM_JOB_ID-XXXXXX")
finish() {
    # The client first and the scheduler last, so that nobody is left talking to the dead.
    for process in $(jobs -p | tac); do
        if kill "$process" 2>/dev/null; then wait "$process" || true; fi
    done
    rm -rf "$private"
}
trap finish EXIT
trap 'exit 143' TERM

# Other users share the network, and whoever reaches a Dask port can run code as you. So the job
# makes a certificate of its own and trusts no other.
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 365 -subj /CN=dhboot \
    -keyout "$private/tls.key" -out "$private/tls.crt"
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE=$private/tls.crt
for role in SCHEDULER WORKER CLIENT; do
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$private/tls.crt"
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$private/tls.key"
done
export DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES='[]' DASK_DISTRIBUTED__WORKER__HTTP__ROUTES='[]'
export DASK_LOGGING__DISTRIBUTED=warning OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# Table files are staged where every node sees them.
export DASK_DHBOOT__SCRATCH=${DASK_DHBOOT__SCRATCH:-$private}
# Python can take minutes to start on many nodes of one shared file system.
export DASK_DHBOOT__WORKER_TIMEOUT=${DASK_DHBOOT__WORKER_TIMEOUT:-10 minutes}

shared=(--protocol=tls "--scheduler-file=$private/scheduler.json"
        --no-dashboard --dashboard-address=127.0.0.1:0)
if [[ -n ${DHBOOT_INTERFACE:-} ]]; then
    shared+=("--interface=$DHBOOT_INTERFACE")
fi

dask scheduler "${shared[@]}" --port=0 >&2 &
scheduler=$!
until address=$(grep -so -m1 'tls://[^"]*' "$private/scheduler.json"); do
    kill -0 "$scheduler"  # Ends the job if the scheduler has died.
    sleep 0.5
done

memory=${SLURM_MEM_PER_NODE:-$((SLURM_MEM_PER_CPU * SLURM_CPUS_PER_TASK))}
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit=0 --wait=0 --no-kill \
    dask worker "${shared[@]}" --nthreads="$SLURM_CPUS_PER_TASK" --memory-limit="${memory}MiB" \
    --death-timeout=120 >&2 &

# In the background, or the shell would hold a signal back until the run ends.
dhboot "$@" --scheduler="$address" &
wait $!
