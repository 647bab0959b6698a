apiVersion: v1
kind: Namespace
metadata:
  name: quptime
  labels:
    pod-security.kubernetes.io/enforce: restricted
