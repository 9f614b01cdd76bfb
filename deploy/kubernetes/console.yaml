apiVersion: apps/v1
kind: Deployment
metadata:
  name: orgaq-console
spec:
  replicas: 2
  selector:
    matchLabels: {app: orgaq-console}
  template:
    metadata:
      labels: {app: orgaq-console}
    spec:
      terminationGracePeriodSeconds: 35
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: console
          image: orgaq-shop
          args: [orgaq, console, --host=0.0.0.0, --port=8750]
          envFrom:
            - configMapRef: {name: orgaq}
            - secretRef: {name: orgaq-redis}
          ports:
            - containerPort: 8750
          readinessProbe:
            httpGet: {path: /, port: 8750}
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /, port: 8750}
            timeoutSeconds: 5
            failureThreshold: 12
          resources:
            requests: {cpu: 100m, memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: orgaq-console
spec:
  selector: {app: orgaq-console}
  ports:
    - {name: http, port: 8750}
