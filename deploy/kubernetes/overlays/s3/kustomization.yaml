# Data and result on S3. The keys come from a secret that you make:
#   kubectl create secret generic dhboot-s3 --from-env-file=credentials.env
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../base
  - ../../s3-access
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
      - DATA=s3://my-bucket/events  # a folder or a pattern of table files, or a store
      - RESPONSE=revenue
      - CLUSTER_BY=user  # empty if the rows are independent
      - OUT=s3://my-bucket/result.zarr
      - ESTIMATOR=ols
      - RESAMPLES=1999
      - SEED=1
      # The workers stage the files here. A client that is killed leaves its folder behind.
      - DASK_DHBOOT__SCRATCH=s3://my-bucket/scratch
patches:
  - target:
      kind: Deployment|Job
      name: dhboot-worker|dhboot-run
    patch: |
      - op: add
        path: /spec/template/spec/containers/0/envFrom/-
        value:
          secretRef: {name: dhboot-s3}
