# The client. Each new attempt is the same call, so it resumes from what OUT holds. Table files are
# staged again first; to spare that, make DATA a store, and leave RESPONSE and CLUSTER_BY empty.
apiVersion: batch/v1
kind: Job
metadata:
  name: dhboot-run
spec:
  backoffLimit: 10
  podFailurePolicy:
    rules:
      # Losing the node is no fault of the run.
      - action: Ignore
        onPodConditions: [{type: DisruptionTarget, status: "True"}]
      # Bad input will be just as bad next time.
      - action: FailJob
        onExitCodes: {operator: In, values: [2]}
  template:
    metadata:
      labels:
        app.kubernetes.io/component: client
    spec:
      restartPolicy: Never
      containers:
        - name: dhboot
          image: dhboot
          command: [dhboot, bootstrap]
          args:
            - $(DATA)
            - --response=$(RESPONSE)
            - --groups=$(CLUSTER_BY)
            - --estimator=$(ESTIMATOR)
            - --resamples=$(RESAMPLES)
            - --seed=$(SEED)
            - --out=$(OUT)
            - --scheduler=tls://dhboot-scheduler:8786
            - --format=csv
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {cpu: "2", memory: 4Gi}
