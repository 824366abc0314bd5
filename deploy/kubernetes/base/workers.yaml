apiVersion: apps/v1
kind: Deployment
metadata:
  name: dhboot-worker
spec:
  replicas: 4
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: dhboot
      app.kubernetes.io/component: worker
  template:
    metadata:
      labels: *labels
    spec:
      containers:
        - name: dhboot
          image: dhboot
          command: [dask, worker]
          args:
            - tls://dhboot-scheduler:8786
            - --host=$(POD_IP)
            - --worker-port=8786
            - --nthreads=$(CPUS)
            - --memory-limit=$(MEMORY)
            - --no-nanny  # Kubernetes restarts a dead worker.
            - --no-dashboard
            - --dashboard-address=$(POD_IP):8787
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            - name: CPUS
              valueFrom: {resourceFieldRef: {resource: limits.cpu}}
            - name: MEMORY
              valueFrom: {resourceFieldRef: {resource: limits.memory}}
          ports:
            - {name: dask, containerPort: 8786}
            - {name: health, containerPort: 8787}
          resources:
            requests: {cpu: "4", memory: 8Gi}
            limits: {cpu: "4", memory: 8Gi}
          readinessProbe:
            httpGet: {path: /health, port: health}
            periodSeconds: 10
            timeoutSeconds: 10
          livenessProbe:
            httpGet: {path: /health, port: health}
            periodSeconds: 30
            timeoutSeconds: 20
            failureThreshold: 6
