# The operator cannot scale down unless the scheduler's HTTP port answers it. Only /health is there.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dhboot-operator
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: dhboot
      dask.org/component: scheduler
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels:
              app.kubernetes.io/name: dask-kubernetes-operator
      ports:
        - {protocol: TCP, port: 8787}
