apiVersion: apps/v1
kind: Deployment
metadata:
  name: orgaq-coordinator
spec:
  replicas: 2
  selector:
    matchLabels: {app: orgaq-coordinator}
  template:
    metadata:
      labels: {app: orgaq-coordinator}
    spec:
      terminationGracePeriodSeconds: 35
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: coordinator
          image: orgaq-shop
          args: [orgaq, coordinator]
          envFrom:
            - configMapRef: {name: orgaq}
            - secretRef: {name: orgaq-redis}
            - secretRef: {name: orgaq-model}
          env:
            - {name: ORGAQ_AUDIT_KEY_FILE, value: /keys/audit.pem}
          startupProbe:
            exec: {command: [orgaq, health, coordinator]}
            periodSeconds: 5
            timeoutSeconds: 15
            failureThreshold: 60
          livenessProbe:
            exec: {command: [orgaq, health, coordinator, --liveness]}
            periodSeconds: 30
            timeoutSeconds: 15
            failureThreshold: 4
          resources:
            requests: {cpu: 250m, memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: keys, mountPath: /keys, readOnly: true}
      volumes:
        - {name: tmp, emptyDir: {}}
        - name: keys
          secret: {secretName: orgaq-audit, defaultMode: 0440}
