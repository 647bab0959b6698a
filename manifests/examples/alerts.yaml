apiVersion: v1
kind: Secret
metadata:
  name: alerting
  labels:
    quptime.io/secret: "true" # without it, the operator does not use the Secret
stringData:
  webhook: https://discord.example/api/webhooks/1/replace-me
  password: replace-me
---
apiVersion: quptime.io/v1alpha1
kind: UptimeAlert
metadata:
  name: chat
spec:
  default: true # every check of this namespace
  bodyTemplate: "{{.Check.Name}} is {{.Verb}} {{.Snapshot.Detail}}"
  discord:
    webhookSecretRef: {name: alerting, key: webhook}
---
apiVersion: quptime.io/v1alpha1
kind: UptimeAlert
metadata:
  name: oncall
spec:
  smtp:
    host: mail.example.com
    from: qu@example.com
    to: [oncall@example.com]
    username: qu
    passwordSecretRef: {name: alerting, key: password}
