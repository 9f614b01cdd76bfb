apiVersion: v1
kind: ConfigMap
metadata:
  name: orgaq
data:
  ORGAQ_APP: shop:app
  ORGAQ_LOG_FORMAT: json
  # Keep each terminationGracePeriodSeconds 10 above this.
  ORGAQ_GRACE: "25"
