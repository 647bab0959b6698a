---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: pushover-alert
stringData:
  pushover_token: t
  pushover_user: u
---
apiVersion: quptime.io/v1alpha1
kind: UptimeAlert
metadata:
  name: pushover
spec:
  pushover:
    tokenSecretRef:
      key: pushover_token
      name: pushover-alert
    url: http://127.0.0.1:1
    userKeySecretRef:
      key: pushover_user
      name: pushover-alert
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: gotify-alert
stringData:
  gotify_token: t
  gotify_url: http://127.0.0.1:1
---
apiVersion: quptime.io/v1alpha1
kind: UptimeAlert
metadata:
  name: gotify
spec:
  gotify:
    tokenSecretRef:
      key: gotify_token
      name: gotify-alert
    urlSecretRef:
      key: gotify_url
      name: gotify-alert
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: matrix-alert
stringData:
  matrix_token: t
---
apiVersion: quptime.io/v1alpha1
kind: UptimeAlert
metadata:
  name: matrix
spec:
  matrix:
    room: "!room:example.test"
    tokenSecretRef:
      key: matrix_token
      name: matrix-alert
    url: http://127.0.0.1:1
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: mattermost-alert
stringData:
  mattermost_webhook: http://127.0.0.1:1/hooks/a
---
apiVersion: quptime.io/v1alpha1
kind: UptimeAlert
metadata:
  name: mattermost
spec:
  mattermost:
    channel: ops
    webhookSecretRef:
      key: mattermost_webhook
      name: mattermost-alert
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: googlechat-alert
stringData:
  googlechat_webhook: http://127.0.0.1:1/v1/spaces/a
---
apiVersion: quptime.io/v1alpha1
kind: UptimeAlert
metadata:
  name: googlechat
spec:
  googlechat:
    webhookSecretRef:
      key: googlechat_webhook
      name: googlechat-alert
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: rocketchat-alert
stringData:
  rocketchat_webhook: http://127.0.0.1:1/hooks/a/b
---
apiVersion: quptime.io/v1alpha1
kind: UptimeAlert
metadata:
  name: rocketchat
spec:
  rocketchat:
    webhookSecretRef:
      key: rocketchat_webhook
      name: rocketchat-alert
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: zulip-alert
stringData:
  zulip_token: t
---
apiVersion: quptime.io/v1alpha1
kind: UptimeAlert
metadata:
  name: zulip
spec:
  zulip:
    apiKeySecretRef:
      key: zulip_token
      name: zulip-alert
    channel: ops
    email: bot@example.test
    topic: uptime
    url: http://127.0.0.1:1
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: signal-alert
stringData:
  signal_url: http://127.0.0.1:1
---
apiVersion: quptime.io/v1alpha1
kind: UptimeAlert
metadata:
  name: signal
spec:
  signal:
    from: "+15551234567"
    to:
      - "+15557654321"
    urlSecretRef:
      key: signal_url
      name: signal-alert
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: twilio-alert
stringData:
  twilio_token: t
---
apiVersion: quptime.io/v1alpha1
kind: UptimeAlert
metadata:
  name: twilio
spec:
  twilio:
    accountSid: AC0123456789abcdef0123456789abcdef
    from: "+15551234567"
    to: "+15557654321"
    tokenSecretRef:
      key: twilio_token
      name: twilio-alert
    url: http://127.0.0.1:1
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: apprise-alert
stringData:
  apprise_url: http://127.0.0.1:1/notify/a
---
apiVersion: quptime.io/v1alpha1
kind: UptimeAlert
metadata:
  name: apprise
spec:
  apprise:
    tag: ops
    urlSecretRef:
      key: apprise_url
      name: apprise-alert
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: mail-alert
stringData:
  smtp_oauth2_client_secret: s
---
apiVersion: quptime.io/v1alpha1
kind: UptimeAlert
metadata:
  name: mail
spec:
  smtp:
    from: a@example.test
    host: "127.0.0.1"
    oauth2:
      clientId: id
      clientSecretRef:
        key: smtp_oauth2_client_secret
        name: mail-alert
      tokenUrl: http://127.0.0.1:1/token
    port: 1
    starttls: true
    to:
      - b@example.test
    username: a@example.test
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: shop-hook-alert
stringData:
  webhook_url: http://127.0.0.1:1/hook
---
apiVersion: quptime.io/v1alpha1
kind: UptimeAlert
metadata:
  annotations:
    quptime.io/name: shop/hook
  name: shop-hook
spec:
  default: true
  namespaceOnly: true
  webhook:
    urlSecretRef:
      key: webhook_url
      name: shop-hook-alert
---
apiVersion: quptime.io/v1alpha1
kind: UptimeCheck
metadata:
  annotations:
    quptime.io/name: shop/web
  name: shop-web
spec:
  displayName: Shop
  eachAddress: true
  http:
    expectBody:
      - size > 1
    expectScheme: http
    expectStatus: 200
  interval: 1s
  labels:
    team: shop
  maxFailureRate: 20
  objective: 99.9
  probers: 1
  public: true
  target: http://127.0.0.1:18099/
  timeout: 10s
  type: http
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: shop-flow-check
stringData:
  oauth2_client_id: id
  oauth2_client_secret: s
  variables-0: "1234"
---
apiVersion: quptime.io/v1alpha1
kind: UptimeCheck
metadata:
  annotations:
    quptime.io/name: shop/flow
  name: shop-flow
spec:
  http:
    expectStatus: 200
    oauth2:
      clientIdSecretRef:
        key: oauth2_client_id
        name: shop-flow-check
      clientSecretRef:
        key: oauth2_client_secret
        name: shop-flow-check
      tokenUrl: http://127.0.0.1:1/token
    steps:
      - capture:
          id: $.id
        name: in
        url: /in
      - always: true
        url: /$(id)/$(pin)
    variableSecretRefs:
      pin:
        key: variables-0
        name: shop-flow-check
  interval: 30s
  suspend: true
  target: http://127.0.0.1:1
  timeout: 10s
  type: http
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: tor-check
stringData:
  proxy: socks5://127.0.0.1:1
---
apiVersion: quptime.io/v1alpha1
kind: UptimeCheck
metadata:
  name: tor
spec:
  http:
    expectStatus: 200
    proxySecretRef:
      key: proxy
      name: tor-check
  interval: 30s
  suspend: true
  target: http://127.0.0.1:1
  timeout: 10s
  type: http
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: shop-database-check
stringData:
  db_password: p
---
apiVersion: quptime.io/v1alpha1
kind: UptimeCheck
metadata:
  annotations:
    quptime.io/name: shop/database
  name: shop-database
spec:
  database:
    expectResult:
      - value == 1
    passwordSecretRef:
      key: db_password
      name: shop-database-check
    query: SELECT 1
    username: u
  interval: 1s
  public: true
  target: 127.0.0.1:1
  timeout: 10s
  type: postgres
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: mysql-check
stringData:
  db_password: p
---
apiVersion: quptime.io/v1alpha1
kind: UptimeCheck
metadata:
  name: mysql
spec:
  database:
    passwordSecretRef:
      key: db_password
      name: mysql-check
    username: u
  interval: 30s
  suspend: true
  target: 127.0.0.1:1
  timeout: 10s
  type: mysql
---
apiVersion: quptime.io/v1alpha1
kind: UptimeCheck
metadata:
  name: redis
spec:
  database:
    query: INFO
  interval: 30s
  suspend: true
  target: 127.0.0.1:1
  timeout: 10s
  type: redis
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: feed-check
stringData:
  websocket_send: hi
---
apiVersion: quptime.io/v1alpha1
kind: UptimeCheck
metadata:
  name: feed
spec:
  interval: 30s
  suspend: true
  target: ws://127.0.0.1:1/
  timeout: 10s
  type: websocket
  websocket:
    expect: hi
    sendSecretRef:
      key: websocket_send
      name: feed-check
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: game-check
stringData:
  udp_send: status
---
apiVersion: quptime.io/v1alpha1
kind: UptimeCheck
metadata:
  name: game
spec:
  interval: 30s
  suspend: true
  target: 127.0.0.1:1
  timeout: 10s
  type: udp
  udp:
    expect: players
    sendSecretRef:
      key: udp_send
      name: game-check
---
apiVersion: quptime.io/v1alpha1
kind: UptimeCheck
metadata:
  name: registration
spec:
  domain:
    rdapServer: http://127.0.0.1:1
  interval: 30s
  suspend: true
  target: example.com
  timeout: 10s
  type: domain
---
apiVersion: quptime.io/v1alpha1
kind: UptimeCheck
metadata:
  name: gateway
spec:
  icmp:
    ttl: 5
  interval: 30s
  suspend: true
  target: "127.0.0.1"
  timeout: 10s
  type: icmp
---
apiVersion: v1
kind: Secret
metadata:
  labels:
    quptime.io/secret: "true"
  name: nightly-check
stringData:
  push_token: the-token-of-a-stored-job
---
apiVersion: quptime.io/v1alpha1
kind: UptimeCheck
metadata:
  name: nightly
spec:
  interval: 30s
  push:
    schedule: 30 2 * * 1-5
    timeZone: Europe/Berlin
    tokenSecretRef:
      key: push_token
      name: nightly-check
  timeout: 10s
  type: push
---
apiVersion: quptime.io/v1alpha1
kind: UptimeSilence
metadata:
  annotations:
    quptime.io/name: shop/patching
  name: shop-patching
spec:
  checkRefs:
    - name: shop-web
  comment: Patching
  namespaceOnly: true
  public: true
  window:
    days:
      - sat
    from: "22:00"
    to: "23:00"
---
apiVersion: quptime.io/v1alpha1
kind: UptimeStatusPage
metadata:
  annotations:
    quptime.io/name: shop/status
  name: shop-status
spec:
  accent: 0b5fff
  groups:
    - components:
        - checkRefs:
            - name: shop-database
          name: Orders
      title: Store
  host: status.example.test
  title: Shop status
