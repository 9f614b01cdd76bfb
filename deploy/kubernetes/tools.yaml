apiVersion: apps/v1
kind: Deployment
metadata:
  name: orgaq-tools
spec:
  # No replicas: autoscaling.yaml sets them.
  selector:
    matchLabels: {app: orgaq-tools}
  template:
    metadata:
      labels: {app: orgaq-tools}
    spec:
      terminationGracePeriodSeconds: 35
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: tools
          image: orgaq-shop
          args: [orgaq, worker, --role, tools, --concurrency, "8"]
          envFrom:
            - configMapRef: {name: orgaq}
            - secretRef: {name: orgaq-redis}
            - secretRef: {name: orgaq-model}
          startupProbe:
            exec: {command: [orgaq, health, tools]}
            periodSeconds: 5
            timeoutSeconds: 15
            failureThreshold: 60
          livenessProbe:
            exec: {command: [orgaq, health, tools, --liveness]}
            periodSeconds: 30
            timeoutSeconds: 15
            failureThreshold: 4
          resources:
            requests: {cpu: 500m, memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {}}
