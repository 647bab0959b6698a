# An HTTP check, and a TCP check that depends on an ICMP check.
apiVersion: quptime.io/v1alpha1
kind: UptimeCheck
metadata:
  name: homepage
spec:
  type: http
  target: https://example.com
  interval: 30s
  timeout: 10s
  alertRefs: [{name: oncall}]
  http:
    expectStatus: 200
    bodyMatch: Example Domain
---
apiVersion: quptime.io/v1alpha1
kind: UptimeCheck
metadata:
  name: database
spec:
  type: tcp
  target: db.example.com:5432
  gracePeriod: 2m
  labels: {team: db}
  dependsOn: [{name: gateway}]
---
apiVersion: quptime.io/v1alpha1
kind: UptimeCheck
metadata:
  name: gateway
spec:
  type: icmp
  target: 192.0.2.1
