"""The main job from end to end, on data that scikit-learn ships."""

from pathlib import Path
from tempfile import TemporaryDirectory

import dhboot as dh
from dhboot.cli import output
from dhboot.cli.messages import say
from dhboot.cli.options import Output


def run(options: Output) -> None:
    import dask.config
    from distributed import Client, LocalCluster
    from sklearn.datasets import load_diabetes

    frame = load_diabetes(as_frame=True, scaled=False).frame
    with TemporaryDirectory() as folder, dask.config.set({"temporary-directory": folder}):
        say("ingesting the diabetes data of Efron, Hastie, Johnstone and Tibshirani (2004)")
        data = dh.ingest(frame, Path(folder, "diabetes.zarr"), response="target")
        say("starting two workers on this machine")
        cluster = LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        )
        with cluster, Client(cluster) as client:
            say("bootstrapping the regression of disease progression on ten measurements")
            result = dh.bootstrap(dh.OLS(), data, n_resamples=9999, rng=1, client=client)
            output.show(result, options)
