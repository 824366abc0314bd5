apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dhboot-s3
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: dhboot
  policyTypes: [Egress]
  egress:
    - ports:
        - {protocol: TCP, port: 443}
