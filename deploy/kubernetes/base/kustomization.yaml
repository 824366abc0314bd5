# A scheduler, its workers and one run. An overlay says where the data are.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../common
  - scheduler.yaml
  - workers.yaml
  - job.yaml
labels:
  - pairs:
      app.kubernetes.io/name: dhboot
    includeSelectors: false
    includeTemplates: true
patches:
  - path: pod.yaml
    target:
      kind: Deployment|Job
