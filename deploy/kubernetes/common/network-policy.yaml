# dhboot's pods talk to each other on the TLS port, and to DNS. Probes come from the node, which
# a policy always lets through.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dhboot
spec:
  podSelector: &ours
    matchLabels:
      app.kubernetes.io/name: dhboot
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector: *ours
      ports:
        - {protocol: TCP, port: 8786}
  egress:
    - to:
        - podSelector: *ours
      ports:
        - {protocol: TCP, port: 8786}
    - ports:
        - {protocol: UDP, port: 53}
        - {protocol: TCP, port: 53}
