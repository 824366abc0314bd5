# Tells Kustomize where a DaskJob names the generated settings and certificates.
nameReference:
  - kind: ConfigMap
    fieldSpecs:
      - {kind: DaskJob, path: spec/job/spec/containers/envFrom/configMapRef/name}
      - {kind: DaskJob, path: spec/cluster/spec/scheduler/spec/containers/envFrom/configMapRef/name}
      - {kind: DaskJob, path: spec/cluster/spec/worker/spec/containers/envFrom/configMapRef/name}
  - kind: Secret
    fieldSpecs:
      - {kind: DaskJob, path: spec/job/spec/volumes/secret/secretName}
      - {kind: DaskJob, path: spec/cluster/spec/scheduler/spec/volumes/secret/secretName}
      - {kind: DaskJob, path: spec/cluster/spec/worker/spec/volumes/secret/secretName}
