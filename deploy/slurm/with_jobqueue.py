"""Bootstrap on workers that dask-jobqueue submits to SLURM, one job each.

    python deploy/slurm/with_jobqueue.py events/ result.zarr --response revenue > table.csv

Run it where the compute nodes can reach it. The run starts with the first worker, takes on the
others as the queue lets them in, and resumes if it is started again. The partition and account
come from dask-jobqueue's own configuration, such as DASK_JOBQUEUE__SLURM__QUEUE.
"""

import argparse
import signal
import subprocess
import sys
import threading
import time

import dask
from dask_jobqueue import SLURMCluster
from distributed import Client

import dhboot as dh


def stop_after_the_last_job(cluster: SLURMCluster) -> None:
    """dask-jobqueue replaces no job, so once all have left the queue no worker can come."""
    jobs, pause = {job.job_id for job in cluster.workers.values()}, 1
    while True:
        time.sleep(pause)
        if cluster.scheduler_info["workers"]:
            pause = 1
            continue
        command = ["squeue", "--noheader", "--all", "--me", "--format=%i"]
        queue = subprocess.run(command, capture_output=True, text=True)
        if queue.returncode == 0 and jobs.isdisjoint(queue.stdout.split()):
            break
        pause = min(2 * pause, 30)  # SLURM's controller serves everyone.
    print("All jobs have ended: see slurm-*.out. The same command resumes.", file=sys.stderr)
    dask.config.set({"dhboot.worker-timeout": "1s"})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", help="table files or a store, which every node can read")
    parser.add_argument("out", help="where the result goes; every node must be able to write it")
    parser.add_argument("--response", help="its column, unless the data are a store")
    parser.add_argument("--groups", help="the column of the clusters, if there are any")
    parser.add_argument("--resamples", type=int, default=1999)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=4)
    parser.add_argument("--cores", type=int, default=8, help="for each job")
    parser.add_argument("--memory", default="16GiB", help="for each job")
    parser.add_argument("--walltime", default="04:00:00", help="for each job")
    parser.add_argument("--interface", help="the network to use, such as ib0")
    options = parser.parse_args()

    # Importing dask-jobqueue takes Ctrl-C over, which would leave the jobs in the queue.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    # A queue can be slow, and a task can outlive many preempted workers.
    dask.config.set(
        {"dhboot.worker-timeout": "12 hours", "distributed.scheduler.allowed-failures": 20}
    )
    # Table files are staged where every node sees them.
    dask.config.set({"dhboot.scratch": dask.config.get("dhboot.scratch", ".")})
    cluster = SLURMCluster(
        n_workers=options.jobs,
        cores=options.cores,
        processes=1,
        memory=options.memory,
        walltime=options.walltime,
        interface=options.interface,
        security=True,  # Mutual TLS with a throwaway certificate: other users share the network.
        shared_temp_directory=".",
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--no-dashboard", "--dashboard-address=127.0.0.1:0"],
    )
    with cluster, Client(cluster) as client:
        threading.Thread(target=stop_after_the_last_job, args=[cluster], daemon=True).start()
        result = dh.bootstrap(
            dh.OLS(),
            options.data,
            options.response,
            groups=options.groups,
            n_resamples=options.resamples,
            rng=options.seed,
            client=client,
            out=options.out,
        )
        result.summary().to_csv(sys.stdout)


if __name__ == "__main__":
    try:
        main()
    except dh.Error as error:
        sys.exit(str(error))
