version: 25
updated_at: 2026-12-25T08:35:16.119356618Z
updated_by: a
peers:
    - node_id: a
      advertise: 127.0.0.1:9901
      fingerprint: sha256:90984d5e73e0c1ce76b57826180c49fb1b455d9b6b445880e10e12ff53b81c2f
      cert_pem: |
        -----BEGIN CERTIFICATE-----
        MIIBPDCB5KADAgECAhQ917byXtTv/CMRPN2o/vSX7wpb+jAKBggqhkjOPQQDAjAe
        MRAwDgYDVQQKDAdxdXB0aW1lMQowCAYDVQQDDAFhMCAXDTc1MDEwMTAwMDAwMFoY
        DzQwOTYwMTAxMDAwMDAwWjAeMRAwDgYDVQQKDAdxdXB0aW1lMQowCAYDVQQDDAFh
        MFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAEtJvq0s4x1ix771xGRDA4PJN6i733
        V3u9KlUmUWjyKyUBZ16j4RfifGJcgMKJXv+uhlXil4t5qUhMVeCqXM6fOjAKBggq
        hkjOPQQDAgNHADBEAiBMJtgBke2URNOeE8Gz7FuYj3jEQJtrdDdW/jP84sBXGQIg
        MuJSmW9CUuFX6Vam9xuDB4/4Yuv2jtOqGo4nOwBugrw=
        -----END CERTIFICATE-----
checks:
    - id: 40648cc5-2082-4732-87f9-321bb8acf492
      name: job
      type: push
      interval: 24h0m0s
      timeout: 10s
      push_token: 0123456789abcdef0123
      push_grace: 1h0m0s
    - id: ef90f4bb-8d6b-4779-abe4-45398bcdc0ea
      name: database
      type: tcp
      target: 127.0.0.1:1
      interval: 1s
      timeout: 10s
      labels:
        team: db
      annotations:
        runbook: https://example.com/db
      public: true
      display_name: Database
      tcp_send: PING
      tcp_expect: PONG
    - id: c8a95375-2d2e-4283-ab46-397c37430230
      name: shop
      type: http
      target: http://127.0.0.1:1/health
      interval: 2s
      timeout: 10s
      expect_status: 200,300-399
      alert_ids:
        - slack
      depends_on:
        - database
      headers:
        Accept: application/json
      bearer_token: not-a-token
      expect_json:
        - $.status == ok
    - id: a9b72ba7-080e-4d77-a2f3-86dcc8f21fb0
      name: gateway
      type: icmp
      target: "127.0.0.1"
      interval: 30s
      timeout: 10s
      icmp_count: 2
    - id: 31b69aca-f6ee-4b7a-b1dc-b1d906b86a60
      name: certificate
      type: tls
      target: 127.0.0.1:1
      interval: 30s
      timeout: 10s
      tls_warn_days: 7
      suppress_alert_ids:
        - chat
      degraded_days: 21
      starttls: smtp
    - id: c00555ec-0c72-482e-8563-e185ddd27ff0
      name: zone
      type: dns
      target: example.com
      interval: 30s
      timeout: 10s
      dns_record: mx
      dns_resolver: 127.0.0.1:1
      disabled: true
      dns_answers:
        - 10 mail.example.com
    - id: c2f0c628-08cc-4c06-9c9f-76b892029a4c
      name: orders
      type: grpc
      target: 127.0.0.1:1
      interval: 30s
      timeout: 10s
      locations:
        - eu-west
      grpc_service: orders
alerts:
    - id: 005e105d-9d4e-4067-90fe-1641351a95fd
      name: chat
      type: discord
      default: true
      cluster_alerts: true
      discord_webhook: http://127.0.0.1:1/discord
      body_template: "{{.Check.Name}} is {{.Verb}}"
    - id: 866c793f-03d6-4fe9-a335-ef1d7cb1eb3c
      name: mail
      type: smtp
      delay: 30m0s
      smtp_host: "127.0.0.1"
      smtp_port: 1
      smtp_user: qu
      smtp_password: not-a-password
      smtp_from: qu@example.com
      smtp_to:
        - ops@example.com
      smtp_starttls: true
    - id: 321633b9-dc50-47c8-99f1-c6d6db59bb1d
      name: pager
      type: pagerduty
      selector: team=db
      pagerduty_routing_key: "00000000000000000000000000000000"
      pagerduty_url: http://127.0.0.1:1
    - id: eb1a4430-14fc-4992-bf45-901082ff0a31
      name: slack
      type: slack
      remind_every: 1h0m0s
      slack_webhook: http://127.0.0.1:1/slack
    - id: 861b4cd3-50ea-44a8-8295-653f8e811ce0
      name: teams
      type: teams
      teams_webhook: http://127.0.0.1:1/teams
    - id: 6df38520-f611-4e82-b193-2a7511fee82e
      name: phone
      type: ntfy
      ntfy_url: http://127.0.0.1:1
      ntfy_topic: outages
    - id: 991b0ef3-3864-46a6-815f-dda6c17e0470
      name: group
      type: telegram
      telegram_token: 1:a
      telegram_chat: "-100"
      telegram_url: http://127.0.0.1:1
    - id: 871dc3ef-8695-47b8-9bb7-995fd1c35443
      name: am
      type: alertmanager
      alertmanager_url: http://127.0.0.1:1
    - id: 8ba36c17-2105-4000-baaf-785498ef0397
      name: watch
      type: deadman
      deadman_url: http://127.0.0.1:1/ping
      deadman_every: 1h0m0s
    - id: 4f33c5bf-0825-441c-a428-fc6aa706b6c3
      name: hook
      type: webhook
      selector: team=db
      webhook_url: http://127.0.0.1:19902/push/0123456789abcdef0123
      webhook_headers:
        X-Team: db
silences:
    - id: 255190bc-69fc-4aac-99d6-7d42d2a2f60d
      name: patching
      checks:
        - gateway
      days:
        - sat
      from: "22:00"
      to: 02:00
      time_zone: Europe/Berlin
      comment: weekly
resolvers:
    - 127.0.0.1:1
