# The claim is yours and must be ReadWriteMany. It is not among these manifests, so that
# `kubectl delete -k` cannot take the data and the result with it.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: workers-and-client
spec:
  template:
    spec:
      containers:
        - name: dhboot
          volumeMounts:
            - {name: data, mountPath: /data}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: dhboot-data}
