apiVersion: v1
kind: Service
metadata:
  name: dhboot-scheduler
spec:
  type: ClusterIP
  selector:
    app.kubernetes.io/name: dhboot
    app.kubernetes.io/component: scheduler
  ports:
    - {name: tls-dask, port: 8786, targetPort: dask}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dhboot-scheduler
spec:
  replicas: 1
  # Two schedulers behind one service would split the workers.
  strategy: {type: Recreate}
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: dhboot
      app.kubernetes.io/component: scheduler
  template:
    metadata:
      labels: *labels
      annotations:
        cluster-autoscaler.kubernetes.io/safe-to-evict: "false"
    spec:
      containers:
        - name: dhboot
          image: dhboot
          command: [dask, scheduler]
          args:
            - --protocol=tls
            - --host=$(POD_IP)
            - --port=8786
            - --no-dashboard
            - --dashboard-address=$(POD_IP):8787
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
          ports:
            - {name: dask, containerPort: 8786}
            - {name: health, containerPort: 8787}
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {cpu: "2", memory: 4Gi}
          readinessProbe:
            httpGet: {path: /health, port: health}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 12
          livenessProbe:
            httpGet: {path: /health, port: health}
            periodSeconds: 30
            timeoutSeconds: 20
            failureThreshold: 6
