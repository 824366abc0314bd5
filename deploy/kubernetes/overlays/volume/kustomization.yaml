# Data and result on a volume that the workers and the client all mount at /data.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../base
replicas:
  - {name: dhboot-worker, count: 4}
images:
  - name: dhboot
    newName: registry.example.org/dhboot
    newTag: "1"
configMapGenerator:
  - name: dhboot-settings
    behavior: merge
    literals:
      - DATA=/data/events  # a folder or a pattern of table files, or a store
      - RESPONSE=revenue
      - CLUSTER_BY=user  # empty if the rows are independent
      - OUT=/data/result.zarr
      - ESTIMATOR=ols
      - RESAMPLES=1999
      - SEED=1
      # The workers stage the files here. A client that is killed leaves its folder behind.
      - DASK_DHBOOT__SCRATCH=/data/scratch
patches:
  - path: mount.yaml
    target:
      kind: Deployment|Job
      name: dhboot-worker|dhboot-run
