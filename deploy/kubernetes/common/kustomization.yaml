# What every way of running shares: Dask's settings, the certificates and the network's rules.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - network-policy.yaml
configMapGenerator:
  - name: dhboot-settings
    envs: [settings.env]
secretGenerator:
  # deploy/make-certificates.sh writes these files.
  - name: dhboot-tls
    type: kubernetes.io/tls
    files: [tls/ca.crt, tls/tls.crt, tls/tls.key]
