# An alert that serves other namespaces. It must be in the operator's own namespace.
apiVersion: quptime.io/v1alpha1
kind: UptimeAlert
metadata:
  name: platform
  namespace: quptime
spec:
  default: true # or let each check opt in with alertRefs: [{name: platform, namespace: quptime}]
  namespaceSelector:
    matchLabels: {tier: production}
  smtp:
    host: mail.example.com
    from: qu@example.com
    to: [platform@example.com]
