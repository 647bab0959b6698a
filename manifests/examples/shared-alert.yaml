# Only in the operator's own namespace can an alert serve others.
apiVersion: quptime.io/v1alpha1
kind: UptimeAlert
metadata:
  name: platform
  namespace: quptime
spec:
  default: true # or leave it to checks: alertRefs: [{name: platform, namespace: quptime}]
  namespaceSelector:
    matchLabels: {tier: production}
  smtp:
    host: mail.example.com
    from: qu@example.com
    to: [platform@example.com]
