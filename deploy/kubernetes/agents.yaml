apiVersion: apps/v1
kind: Deployment
metadata:
  name: orgaq-agents
spec:
  # No replicas: autoscaling.yaml sets them.
  selector:
    matchLabels: {app: orgaq-agents}
  template:
    metadata:
      labels: {app: orgaq-agents}
    spec:
      terminationGracePeriodSeconds: 35
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: agents
          image: orgaq-shop
          args: [orgaq, worker, --role, agents, --concurrency, "100"]
          envFrom:
            - configMapRef: {name: orgaq}
            - secretRef: {name: orgaq-redis}
            - secretRef: {name: orgaq-model}
          startupProbe:
            exec: {command: [orgaq, health, agents]}
            periodSeconds: 5
            timeoutSeconds: 15
            failureThreshold: 60
          livenessProbe:
            exec: {command: [orgaq, health, agents, --liveness]}
            periodSeconds: 30
            timeoutSeconds: 15
            failureThreshold: 4
          resources:
            requests: {cpu: 500m, memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {}}
