# Runs qu as a native sidecar that checks its own pod's localhost. Create its credential first:
#
#   kubectl exec -n quptime qu-0 -- qu enroll create --role probe --location default/web |
#     kubectl create secret generic qu-probe --from-file credential=/dev/stdin
apiVersion: apps/v1
kind: Deployment
metadata:
  name: web
spec:
  selector:
    matchLabels: {app: web}
  template:
    metadata:
      labels: {app: web}
    spec:
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: qu
          image: localhost/quptime:0.5.0
          restartPolicy: Always
          env:
            - {name: QUPTIME_ROLE, value: probe}
            - {name: QUPTIME_JOIN, value: "qu.quptime.svc:9901"}
            - name: QUPTIME_PROBE_CREDENTIAL
              valueFrom: {secretKeyRef: {name: qu-probe, key: credential}}
          resources:
            requests: {cpu: 5m, memory: 16Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      containers:
        # A placeholder for your application. It listens on localhost only.
        - name: web
          image: localhost/quptime:0.5.0
          args: [serve, --bind=127.0.0.1, --http-addr=127.0.0.1:8080]
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
---
apiVersion: quptime.io/v1alpha1
kind: UptimeCheck
metadata:
  name: web-inside
spec:
  type: http
  target: http://127.0.0.1:8080/healthz
  gracePeriod: 1m # also applies to each new pod, until its first successful probe
  locations: [default/web] # a location with a slash is private to the namespace before the slash
