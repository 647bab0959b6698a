# A Discord alert and an email alert, with their credentials in one Secret.
apiVersion: v1
kind: Secret
metadata:
  name: alerting
  labels:
    quptime.io/secret: "true" # the operator only uses Secrets with this label
stringData:
  webhook: https://discord.example/api/webhooks/1/replace-me
  password: replace-me
---
apiVersion: quptime.io/v1alpha1
kind: UptimeAlert
metadata:
  name: chat
spec:
  default: true # attaches the alert to every check in this namespace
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
