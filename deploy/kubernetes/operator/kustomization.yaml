# The S3 overlay's run as a DaskJob: the Dask operator starts the cluster, and removes it when
# the run ends. The keys come from the same secret, dhboot-s3.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../common
  - ../s3-access
  - dask-job.yaml
  - network-policy.yaml
configurations:
  - references.yaml
images:
  - name: dhboot
    newName: registry.example.org/dhboot
    newTag: "1"
configMapGenerator:
  - name: dhboot-settings
    behavior: merge
    literals:
      - DATA=s3://my-bucket/events  # a folder or a pattern of table files, or a store
      - RESPONSE=revenue
      - CLUSTER_BY=user  # empty if the rows are independent
      - OUT=s3://my-bucket/result.zarr
      - ESTIMATOR=ols
      - RESAMPLES=1999
      - SEED=1
      # The workers stage the files here. A client that is killed leaves its folder behind.
      - DASK_DHBOOT__SCRATCH=s3://my-bucket/scratch
