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
      - DATA=/data/data.zarr
      - OUT=/data/result.zarr
      - ESTIMATOR=ols
      - RESAMPLES=1999
      - SEED=1
patches:
  - path: mount.yaml
    target:
      kind: Deployment|Job
      name: dhboot-worker|dhboot-run
