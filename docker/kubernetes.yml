# One job as a Deployment. It needs no volume, since all that it keeps is in Postgres. First:
#
#   kubectl create configmap onceflow-job --from-file=job.toml
#   kubectl create secret generic onceflow-services --from-literal=KAFKA_BROKERS=... --from-literal=DATABASE_URL=...
apiVersion: apps/v1
kind: Deployment
metadata:
  name: onceflow
spec:
  # The instances share the lanes. If the job has only one, the second stands by.
  replicas: 2
  # Two versions of a job should not run together. See docs/upgrades.md.
  strategy:
    type: Recreate
  selector:
    matchLabels: { app.kubernetes.io/name: onceflow }
  template:
    metadata:
      labels: { app.kubernetes.io/name: onceflow }
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      # Longer than the job's shutdown timeout.
      terminationGracePeriodSeconds: 30
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: onceflow
          # Built from docker/Dockerfile, and pushed to a registry of yours.
          image: registry.example.com/onceflow:0.1.0
          args: [run, /etc/onceflow/job.toml, --log-format, json]
          envFrom:
            - secretRef: { name: onceflow-services }
          ports:
            - { name: http, containerPort: 9464 }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            timeoutSeconds: 5
          resources:
            requests: { cpu: "1", memory: 2Gi }
            # The state's limit, 4 GiB by default, and room for batches.
            limits: { memory: 6Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: job, mountPath: /etc/onceflow, readOnly: true }
      volumes:
        - name: job
          configMap: { name: onceflow-job }
---
apiVersion: v1
kind: Service
metadata:
  name: onceflow
  labels: { app.kubernetes.io/name: onceflow }
spec:
  clusterIP: None
  # An instance that is not ready is the one whose metrics matter most.
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: onceflow }
  ports:
    - { name: http, port: 9464, targetPort: http }
