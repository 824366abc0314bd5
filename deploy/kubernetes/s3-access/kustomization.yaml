# Lets the pods reach an object store over HTTPS. Change the port for a store that uses another.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - network-policy.yaml
