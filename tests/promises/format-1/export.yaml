---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: chat-alert
stringData:
  discord_webhook: http://127.0.0.1:1/discord
---
apiVersion: quptime.io/v1alpha1
kind: UptimeAlert
metadata:
  name: chat
spec:
  bodyTemplate: "{{.Check.Name}} is {{.Verb}}"
  clusterAlerts: true
  default: true
  discord:
    webhookSecretRef:
      key: discord_webhook
      name: chat-alert
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: mail-alert
stringData:
  smtp_password: not-a-password
---
apiVersion: quptime.io/v1alpha1
kind: UptimeAlert
metadata:
  name: mail
spec:
  delay: 30m0s
  smtp:
    from: qu@example.com
    host: "127.0.0.1"
    passwordSecretRef:
      key: smtp_password
      name: mail-alert
    port: 1
    starttls: true
    to:
      - ops@example.com
    username: qu
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: pager-alert
stringData:
  pagerduty_routing_key: "00000000000000000000000000000000"
---
apiVersion: quptime.io/v1alpha1
kind: UptimeAlert
metadata:
  name: pager
spec:
  pagerduty:
    routingKeySecretRef:
      key: pagerduty_routing_key
      name: pager-alert
    url: http://127.0.0.1:1
  selector: team=db
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: slack-alert
stringData:
  slack_webhook: http://127.0.0.1:1/slack
---
apiVersion: quptime.io/v1alpha1
kind: UptimeAlert
metadata:
  name: slack
spec:
  remindEvery: 1h0m0s
  slack:
    webhookSecretRef:
      key: slack_webhook
      name: slack-alert
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: teams-alert
stringData:
  teams_webhook: http://127.0.0.1:1/teams
---
apiVersion: quptime.io/v1alpha1
kind: UptimeAlert
metadata:
  name: teams
spec:
  teams:
    webhookSecretRef:
      key: teams_webhook
      name: teams-alert
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: phone-alert
stringData:
  ntfy_topic: outages
  ntfy_url: http://127.0.0.1:1
---
apiVersion: quptime.io/v1alpha1
kind: UptimeAlert
metadata:
  name: phone
spec:
  ntfy:
    topicSecretRef:
      key: ntfy_topic
      name: phone-alert
    urlSecretRef:
      key: ntfy_url
      name: phone-alert
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: group-alert
stringData:
  telegram_token: 1:a
---
apiVersion: quptime.io/v1alpha1
kind: UptimeAlert
metadata:
  name: group
spec:
  telegram:
    chat: "-100"
    tokenSecretRef:
      key: telegram_token
      name: group-alert
    url: http://127.0.0.1:1
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: am-alert
stringData:
  alertmanager_url: http://127.0.0.1:1
---
apiVersion: quptime.io/v1alpha1
kind: UptimeAlert
metadata:
  name: am
spec:
  alertmanager:
    urlSecretRef:
      key: alertmanager_url
      name: am-alert
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: watch-alert
stringData:
  deadman_url: http://127.0.0.1:1/ping
---
apiVersion: quptime.io/v1alpha1
kind: UptimeAlert
metadata:
  name: watch
spec:
  deadman:
    every: 1h0m0s
    urlSecretRef:
      key: deadman_url
      name: watch-alert
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: hook-alert
stringData:
  webhook_headers-0: db
  webhook_url: http://127.0.0.1:19902/push/0123456789abcdef0123
---
apiVersion: quptime.io/v1alpha1
kind: UptimeAlert
metadata:
  name: hook
spec:
  selector: team=db
  webhook:
    headerSecretRefs:
      X-Team:
        key: webhook_headers-0
        name: hook-alert
    urlSecretRef:
      key: webhook_url
      name: hook-alert
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: job-check
stringData:
  push_token: 0123456789abcdef0123
---
apiVersion: quptime.io/v1alpha1
kind: UptimeCheck
metadata:
  name: job
spec:
  interval: 24h0m0s
  push:
    grace: 1h0m0s
    tokenSecretRef:
      key: push_token
      name: job-check
  timeout: 10s
  type: push
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: database-check
stringData:
  tcp_send: PING
---
apiVersion: quptime.io/v1alpha1
kind: UptimeCheck
metadata:
  name: database
spec:
  annotations:
    runbook: https://example.com/db
  displayName: Database
  interval: 1s
  labels:
    team: db
  public: true
  target: 127.0.0.1:1
  tcp:
    expect: PONG
    sendSecretRef:
      key: tcp_send
      name: database-check
  timeout: 10s
  type: tcp
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: shop-check
stringData:
  bearer_token: not-a-token
  headers-0: application/json
---
apiVersion: quptime.io/v1alpha1
kind: UptimeCheck
metadata:
  name: shop
spec:
  alertRefs:
    - name: slack
  dependsOn:
    - name: database
  http:
    bearerTokenSecretRef:
      key: bearer_token
      name: shop-check
    expectJson:
      - $.status == ok
    expectStatus: 200,300-399
    headerSecretRefs:
      Accept:
        key: headers-0
        name: shop-check
  interval: 2s
  target: http://127.0.0.1:1/health
  timeout: 10s
  type: http
---
apiVersion: quptime.io/v1alpha1
kind: UptimeCheck
metadata:
  name: gateway
spec:
  icmp:
    count: 2
  interval: 30s
  target: "127.0.0.1"
  timeout: 10s
  type: icmp
---
apiVersion: quptime.io/v1alpha1
kind: UptimeCheck
metadata:
  name: certificate
spec:
  interval: 30s
  suppressAlertRefs:
    - name: chat
  target: 127.0.0.1:1
  timeout: 10s
  tls:
    degradedDays: 21
    starttls: smtp
    warnDays: 7
  type: tls
---
apiVersion: quptime.io/v1alpha1
kind: UptimeCheck
metadata:
  name: zone
spec:
  dns:
    answers:
      - 10 mail.example.com
    record: mx
    resolver: 127.0.0.1:1
  interval: 30s
  suspend: true
  target: example.com
  timeout: 10s
  type: dns
---
apiVersion: quptime.io/v1alpha1
kind: UptimeCheck
metadata:
  name: orders
spec:
  grpc:
    service: orders
  interval: 30s
  locations:
    - eu-west
  target: 127.0.0.1:1
  timeout: 10s
  type: grpc
---
apiVersion: quptime.io/v1alpha1
kind: UptimeSilence
metadata:
  name: patching
spec:
  checkRefs:
    - name: gateway
  comment: weekly
  window:
    days:
      - sat
    from: "22:00"
    timeZone: Europe/Berlin
    to: 02:00
