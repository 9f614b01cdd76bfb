# Needs KEDA, and a Prometheus that scrapes the console. Each threshold is one pod's --concurrency.
# Busy slots are added to the depth, since an empty queue does not mean idle workers.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: orgaq-agents
spec:
  scaleTargetRef: {name: orgaq-agents}
  minReplicaCount: 1
  maxReplicaCount: 10
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        # A pod that stops can interrupt a long call, so shrink slowly.
        scaleDown:
          stabilizationWindowSeconds: 600
          policies: [{type: Pods, value: 1, periodSeconds: 120}]
  triggers:
    - type: prometheus
      metadata:
        serverAddress: http://prometheus.monitoring.svc:9090
        # Tasks not yet started count too: they start only while an agents worker is alive.
        query: sum(max by (queue) (orgaq_queue_depth{queue=~"tasks|agents"})) + max(orgaq_slots_busy{role="agents"})
        threshold: "100"
        ignoreNullValues: "false"
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: orgaq-tools
spec:
  scaleTargetRef: {name: orgaq-tools}
  minReplicaCount: 1
  maxReplicaCount: 10
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        # A pod that stops can interrupt a long call, so shrink slowly.
        scaleDown:
          stabilizationWindowSeconds: 600
          policies: [{type: Pods, value: 1, periodSeconds: 120}]
  triggers:
    - type: prometheus
      metadata:
        serverAddress: http://prometheus.monitoring.svc:9090
        # Every console reports the same depth, hence max.
        query: max(orgaq_queue_depth{queue="tools"}) + max(orgaq_slots_busy{role="tools"})
        threshold: "8"
        ignoreNullValues: "false"
