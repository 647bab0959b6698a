version: 37
updated_at: 2027-01-02T11:04:47.53649249Z
updated_by: a
peers:
    - node_id: a
      advertise: 127.0.0.1:9901
      fingerprint: sha256:7868de1f8c7728c2421c88187164ffa1f0682c3866c3848178284ac98e0e4dca
      cert_pem: |
        -----BEGIN CERTIFICATE-----
        MIIBPjCB5KADAgECAhRnr2ObXD+/141dwwptiZLXYXsfsTAKBggqhkjOPQQDAjAe
        MRAwDgYDVQQKDAdxdXB0aW1lMQowCAYDVQQDDAFhMCAXDTc1MDEwMTAwMDAwMFoY
        DzQwOTYwMTAxMDAwMDAwWjAeMRAwDgYDVQQKDAdxdXB0aW1lMQowCAYDVQQDDAFh
        MFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAEU+dYriA70M1/Sg92dpmZ2CvDB3Y/
        nevonRH3S1A09mkP0yHlpnBHPv3X1XVyvNvAMNLwaLYW4cjvetuGV6c/AjAKBggq
        hkjOPQQDAgNJADBGAiEAnNVnxl0Nwn1Uaqu52VlonPLxMIYuPySWuEHiUrWmUJ4C
        IQC3gnKnGeDVbc5wZMnDN+Fz2ijpRbThaJeX6yWILq/NbA==
        -----END CERTIFICATE-----
checks:
    - id: a4ee72ae-777a-44d1-9950-64ebc3a275ca
      name: shop/web
      type: http
      target: http://127.0.0.1:18099/
      interval: 1s
      timeout: 10s
      expect_status: 200
      labels:
        team: shop
      public: true
      display_name: Shop
      max_failure_rate: 20
      each_address: true
      objective: 99.9
      probers: 1
      expect_body:
        - size > 1
      expect_scheme: http
    - id: b49fc41c-6455-41b0-8146-2bdc705d062f
      name: shop/flow
      type: http
      target: http://127.0.0.1:1
      interval: 30s
      timeout: 10s
      expect_status: 200
      disabled: true
      steps:
        - name: in
          url: /in
          capture:
            id: $.id
        - url: /$(id)/$(pin)
          always: true
      variables:
        pin: "1234"
      oauth2_token_url: http://127.0.0.1:1/token
      oauth2_client_id: id
      oauth2_client_secret: s
    - id: a2d1fbe0-13da-48ee-b119-0d769fb27dbb
      name: tor
      type: http
      target: http://127.0.0.1:1
      interval: 30s
      timeout: 10s
      expect_status: 200
      disabled: true
      proxy: socks5://127.0.0.1:1
    - id: bd6fe1e3-b4bf-4e42-b6f9-554642769ebe
      name: shop/database
      type: postgres
      target: 127.0.0.1:1
      interval: 1s
      timeout: 10s
      public: true
      db_user: u
      db_password: p
      db_query: SELECT 1
      db_expect:
        - value == 1
    - id: 3a7a1e98-a634-4405-a9e8-80695df7f20d
      name: mysql
      type: mysql
      target: 127.0.0.1:1
      interval: 30s
      timeout: 10s
      disabled: true
      db_user: u
      db_password: p
    - id: b03f5079-1a2d-4bd2-9dd0-c3286adcd0c2
      name: redis
      type: redis
      target: 127.0.0.1:1
      interval: 30s
      timeout: 10s
      disabled: true
      db_query: INFO
    - id: 3226f771-1de6-4f81-909d-2c887c745c78
      name: feed
      type: websocket
      target: ws://127.0.0.1:1/
      interval: 30s
      timeout: 10s
      disabled: true
      websocket_send: hi
      websocket_expect: hi
    - id: 96428eb6-8525-4da8-9348-15ed677ba8a9
      name: game
      type: udp
      target: 127.0.0.1:1
      interval: 30s
      timeout: 10s
      disabled: true
      udp_send: status
      udp_expect: players
    - id: 2f6ac476-5006-44c1-9ef4-bedf4cae7a69
      name: registration
      type: domain
      target: example.com
      interval: 30s
      timeout: 10s
      disabled: true
      domain_rdap_server: http://127.0.0.1:1
    - id: 296968f7-80b1-4b6b-a082-192f33e43087
      name: gateway
      type: icmp
      target: "127.0.0.1"
      interval: 30s
      timeout: 10s
      disabled: true
      icmp_ttl: 5
    - id: 224a5fbc-a857-4897-b87b-a5cd76cba619
      name: nightly
      type: push
      interval: 30s
      timeout: 10s
      push_token: the-token-of-a-stored-job
      push_schedule: 30 2 * * 1-5
      push_time_zone: Europe/Berlin
alerts:
    - id: 170ff33e-b68e-42fe-9543-fcc952b2d43a
      name: pushover
      type: pushover
      pushover_token: t
      pushover_user: u
      pushover_url: http://127.0.0.1:1
    - id: 0e6b1899-ab33-421c-a027-4478b0426f61
      name: gotify
      type: gotify
      gotify_url: http://127.0.0.1:1
      gotify_token: t
    - id: 02eaca31-b190-4c6e-8958-5f1dd46d6f1d
      name: matrix
      type: matrix
      matrix_url: http://127.0.0.1:1
      matrix_token: t
      matrix_room: "!room:example.test"
    - id: ab7ec6c3-eab2-4b18-83e4-f9fdab0d2666
      name: mattermost
      type: mattermost
      mattermost_webhook: http://127.0.0.1:1/hooks/a
      mattermost_channel: ops
    - id: 57846f29-c78b-465b-b9a7-1bfa10421287
      name: googlechat
      type: googlechat
      googlechat_webhook: http://127.0.0.1:1/v1/spaces/a
    - id: 5b099200-0867-4eaa-86d7-19c82ed0d982
      name: rocketchat
      type: rocketchat
      rocketchat_webhook: http://127.0.0.1:1/hooks/a/b
    - id: 92cc97cc-412f-4e9f-8dbf-ff489e962c77
      name: zulip
      type: zulip
      zulip_url: http://127.0.0.1:1
      zulip_user: bot@example.test
      zulip_token: t
      zulip_channel: ops
      zulip_topic: uptime
    - id: c11652fd-6e7a-4f76-8459-ff173330fbdb
      name: signal
      type: signal
      signal_url: http://127.0.0.1:1
      signal_from: "+15551234567"
      signal_to:
        - "+15557654321"
    - id: 34e134df-e54b-48a5-bd0d-50f4a4f2a4b4
      name: twilio
      type: twilio
      twilio_account: AC0123456789abcdef0123456789abcdef
      twilio_token: t
      twilio_from: "+15551234567"
      twilio_to: "+15557654321"
      twilio_url: http://127.0.0.1:1
    - id: ae983a59-8664-4f7b-9d9c-3f4c98ff2c38
      name: apprise
      type: apprise
      apprise_url: http://127.0.0.1:1/notify/a
      apprise_tag: ops
    - id: 959fbeaa-1f0c-40c1-8ae1-9693aaa8ae93
      name: mail
      type: smtp
      smtp_host: "127.0.0.1"
      smtp_port: 1
      smtp_user: a@example.test
      smtp_from: a@example.test
      smtp_to:
        - b@example.test
      smtp_starttls: true
      smtp_oauth2_token_url: http://127.0.0.1:1/token
      smtp_oauth2_client_id: id
      smtp_oauth2_client_secret: s
    - id: 0ae1085b-e08d-4d91-8426-0ca0c9bd5bc3
      name: shop/hook
      type: webhook
      default: true
      webhook_url: http://127.0.0.1:1/hook
      namespace_only: true
silences:
    - id: 8b02279a-a756-4e8c-b8c3-6b1f6efbe24b
      name: shop/patching
      checks:
        - shop/web
      days:
        - sat
      from: "22:00"
      to: "23:00"
      comment: Patching
      public: true
      namespace_only: true
pages:
    - id: a8029f03-ebf7-4d0f-aa17-6b4a5f75f8d3
      name: shop/status
      title: Shop status
      groups:
        - title: Store
          components:
            - name: Orders
              checks:
                - shop/database
      host: status.example.test
      accent: 0b5fff
probers: 2
