apiVersion: apps/v1
kind: Deployment
metadata:
  name: orgaq-flower
spec:
  replicas: 1
  selector:
    matchLabels: {app: orgaq-flower}
  template:
    metadata:
      labels: {app: orgaq-flower}
    spec:
      terminationGracePeriodSeconds: 35
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: flower
          image: orgaq-shop
          args: [orgaq, flower, --address=0.0.0.0, --port=5555]
          envFrom:
            - configMapRef: {name: orgaq}
            - secretRef: {name: orgaq-redis}
            - secretRef: {name: orgaq-flower}
          ports:
            - containerPort: 5555
          readinessProbe:
            httpGet: {path: /healthcheck, port: 5555}
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthcheck, port: 5555}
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
  name: orgaq-flower
spec:
  selector: {app: orgaq-flower}
  ports:
    - {name: http, port: 5555}
