# There is no DaskAutoscaler on purpose: it can close busy workers.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dhboot
  # The operator copies these to its pods, where the network policies find them.
  labels:
    app.kubernetes.io/name: dhboot
spec:
  job:
    spec:
      # With the default, a finished run would start again for ever.
      restartPolicy: Never
      <<: &pod
        automountServiceAccountToken: false
        enableServiceLinks: false
        securityContext:
          runAsNonRoot: true
          runAsUser: 10001
          runAsGroup: 10001
          fsGroup: 10001
          seccompProfile: {type: RuntimeDefault}
        volumes:
          - name: tls
            secret: {secretName: dhboot-tls, defaultMode: 0440}
          - name: tmp
            emptyDir: {sizeLimit: 20Gi}
      containers:
        - <<: &container
            name: dhboot
            image: dhboot
            securityContext:
              allowPrivilegeEscalation: false
              readOnlyRootFilesystem: true
              capabilities: {drop: [ALL]}
            volumeMounts:
              - {name: tls, mountPath: /etc/dhboot/tls, readOnly: true}
              - {name: tmp, mountPath: /tmp}
          command: [dhboot, bootstrap]
          args:
            - $(DATA)
            - --response=$(RESPONSE)
            - --groups=$(CLUSTER_BY)
            - --estimator=$(ESTIMATOR)
            - --resamples=$(RESAMPLES)
            - --seed=$(SEED)
            - --out=$(OUT)
            - --scheduler=$(DASK_SCHEDULER_ADDRESS)
            - --format=csv
          envFrom: &settings-and-keys
            - configMapRef: {name: dhboot-settings}
            - secretRef: {name: dhboot-s3}
          env:
            # Unless given an address, the operator sets one without TLS.
            - &address {name: DASK_SCHEDULER_ADDRESS, value: "tls://dhboot-scheduler:8786"}
          resources: &small
            requests: {cpu: "1", memory: 4Gi}
            limits: {cpu: "2", memory: 4Gi}
  cluster:
    spec:
      scheduler:
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: dhboot
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: dask}
            # The operator calls this port before it scales down. Dask's API has no TLS and stays
            # off, so the operator is told 404, and then deletes workers of its own choice.
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: health}
        spec:
          <<: *pod
          containers:
            - <<: *container
              command: [dask, scheduler]
              args:
                - --protocol=tls
                - --host=$(POD_IP)
                - --port=8786
                - --no-dashboard
                - --dashboard-address=$(POD_IP):8787
              envFrom:
                - configMapRef: {name: dhboot-settings}
              env:
                - &ip {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
              ports: &ports
                - {name: dask, containerPort: 8786, protocol: TCP}
                - {name: health, containerPort: 8787, protocol: TCP}
              resources: *small
              readinessProbe: &ready
                httpGet: {path: /health, port: health}
                periodSeconds: 5
                timeoutSeconds: 5
                failureThreshold: 12
              livenessProbe: &alive
                httpGet: {path: /health, port: health}
                periodSeconds: 30
                timeoutSeconds: 20
                failureThreshold: 6
      worker:
        replicas: 4
        spec:
          <<: *pod
          containers:
            - <<: *container
              command: [dask, worker]
              args:
                - $(DASK_SCHEDULER_ADDRESS)
                - --host=$(POD_IP)
                - --worker-port=8786
                - --nthreads=$(CPUS)
                - --memory-limit=$(MEMORY)
                - --no-nanny
                - --no-dashboard
                - --dashboard-address=$(POD_IP):8787
              envFrom: *settings-and-keys
              env:
                - *address
                - *ip
                - name: CPUS
                  valueFrom: {resourceFieldRef: {resource: limits.cpu}}
                - name: MEMORY
                  valueFrom: {resourceFieldRef: {resource: limits.memory}}
              ports: *ports
              resources:
                requests: {cpu: "4", memory: 8Gi}
                limits: {cpu: "4", memory: 8Gi}
              readinessProbe: *ready
              livenessProbe: *alive
