# Generated from charts/quptime by manifests/generate.
---
apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata:
  name: quptime-quptime-qu
  labels:
    app.kubernetes.io/name: quptime
    app.kubernetes.io/instance: "qu"
    app.kubernetes.io/version: "0.5.0"
value: 1000000
description: Keeps qu running when the workloads that it monitors are evicted.
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: qu
  namespace: "quptime"
  labels:
    app.kubernetes.io/name: quptime
    app.kubernetes.io/instance: "qu"
    app.kubernetes.io/version: "0.5.0"
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: quptime
      app.kubernetes.io/instance: "qu"
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: qu
  namespace: "quptime"
  labels:
    app.kubernetes.io/name: quptime
    app.kubernetes.io/instance: "qu"
    app.kubernetes.io/version: "0.5.0"
automountServiceAccountToken: false
---
# Empty, so that the chart always renders the same. The first pod fills it in. Like the volumes, it is kept on uninstall.
apiVersion: v1
kind: Secret
metadata:
  name: qu-cluster-secret
  namespace: "quptime"
  labels:
    app.kubernetes.io/name: quptime
    app.kubernetes.io/instance: "qu"
    app.kubernetes.io/version: "0.5.0"
  annotations:
    helm.sh/resource-policy: keep
---
# These settings are in a ConfigMap so that changing them does not restart the pods.
apiVersion: v1
kind: ConfigMap
metadata:
  name: qu
  namespace: "quptime"
  labels:
    app.kubernetes.io/name: quptime
    app.kubernetes.io/instance: "qu"
    app.kubernetes.io/version: "0.5.0"
data:
  # Only the first three pods can create a cluster, and only together. The dns:// entry finds any other members.
  QUPTIME_JOIN: "qu-0.qu-peers.quptime.svc.cluster.local.:9901,qu-1.qu-peers.quptime.svc.cluster.local.:9901,qu-2.qu-peers.quptime.svc.cluster.local.:9901,dns://qu-peers.quptime.svc.cluster.local.:9901"
  QUPTIME_RECOVER: ""
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: uptimealerts.quptime.io
spec:
  group: quptime.io
  names:
    categories:
    - quptime
    kind: UptimeAlert
    plural: uptimealerts
    shortNames:
    - upalert
    singular: uptimealert
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.default
      name: Default
      type: boolean
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Delivering")].status
      name: Delivering
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A channel that is notified when checks go down and recover.
        properties:
          spec:
            properties:
              alertmanager:
                description: Options for alertmanager
                properties:
                  tokenSecretRef:
                    description: 'A bearer token. Read from a Secret in this namespace
                      that has the label quptime.io/secret: "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                  url:
                    description: The URL of each replica, separated by commas
                    maxLength: 4096
                    type: string
                  urlSecretRef:
                    description: 'The URL of each replica, separated by commas. Read
                      from a Secret in this namespace that has the label quptime.io/secret:
                      "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                type: object
              apprise:
                description: Options for apprise
                properties:
                  tag:
                    description: Notify only the services with these tags, as Apprise
                      reads them
                    maxLength: 512
                    type: string
                  url:
                    description: The URL that notifies a stored configuration, as
                      in http://apprise:8000/notify/KEY
                    maxLength: 2048
                    type: string
                  urlSecretRef:
                    description: 'The URL that notifies a stored configuration, as
                      in http://apprise:8000/notify/KEY. Read from a Secret in this
                      namespace that has the label quptime.io/secret: "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                type: object
              bodyTemplate:
                description: A Go template for the body
                maxLength: 16384
                type: string
              clusterAlerts:
                description: Also notify of qu's own problems
                type: boolean
              deadman:
                description: Options for deadman
                properties:
                  every:
                    description: 'How often to call the URL [default: 1m]'
                    maxLength: 32
                    pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h|d|w))+$
                    type: string
                  url:
                    description: The URL to call
                    maxLength: 4096
                    type: string
                  urlSecretRef:
                    description: 'The URL to call. Read from a Secret in this namespace
                      that has the label quptime.io/secret: "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                type: object
              default:
                default: false
                description: Attach the alert to every check; as a resource, to every
                  check in the namespaces that it serves
                type: boolean
              delay:
                description: 'How long an outage must last before it is notified [default:
                  1m for pagerduty, else 0s]'
                maxLength: 32
                pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h|d|w))+$
                type: string
              digestAbove:
                description: 'Send one digest when more checks than this change together;
                  0 for never [default: 5]'
                maximum: 1000
                minimum: 0
                type: integer
              discord:
                description: Options for discord
                properties:
                  webhookSecretRef:
                    description: 'The URL of the webhook. Read from a Secret in this
                      namespace that has the label quptime.io/secret: "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                required:
                - webhookSecretRef
                type: object
              googlechat:
                description: Options for googlechat
                properties:
                  webhookSecretRef:
                    description: 'The URL of the incoming webhook. Read from a Secret
                      in this namespace that has the label quptime.io/secret: "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                required:
                - webhookSecretRef
                type: object
              gotify:
                description: Options for gotify
                properties:
                  tokenSecretRef:
                    description: 'The application''s token, unless the URL has it.
                      Read from a Secret in this namespace that has the label quptime.io/secret:
                      "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                  url:
                    description: The URL of the server, which may end in /message?token=…
                    maxLength: 2048
                    type: string
                  urlSecretRef:
                    description: 'The URL of the server, which may end in /message?token=….
                      Read from a Secret in this namespace that has the label quptime.io/secret:
                      "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                type: object
              matrix:
                description: Options for matrix
                properties:
                  room:
                    description: 'The room''s id or alias, as in !abc:example.com
                      or #ops:example.com'
                    maxLength: 255
                    type: string
                  tokenSecretRef:
                    description: 'The account''s access token. Read from a Secret
                      in this namespace that has the label quptime.io/secret: "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                  url:
                    description: The URL of the account's homeserver, as in https://matrix.example.com
                    maxLength: 2048
                    type: string
                required:
                - room
                - tokenSecretRef
                - url
                type: object
              mattermost:
                description: Options for mattermost
                properties:
                  channel:
                    description: The channel, if not the webhook's own
                    maxLength: 256
                    type: string
                  webhookSecretRef:
                    description: 'The URL of the incoming webhook. Read from a Secret
                      in this namespace that has the label quptime.io/secret: "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                required:
                - webhookSecretRef
                type: object
              namespaceOnly:
                description: Serve only the checks of its own namespace, which is
                  the part of its name before the slash
                type: boolean
              namespaceSelector:
                description: Other namespaces whose checks may use this alert; {}
                  selects all. Allowed only on alerts in the operator's own namespace
                properties:
                  matchExpressions:
                    items:
                      properties:
                        key:
                          maxLength: 317
                          type: string
                        operator:
                          enum:
                          - In
                          - NotIn
                          - Exists
                          - DoesNotExist
                          type: string
                        values:
                          items:
                            maxLength: 63
                            type: string
                          maxItems: 256
                          type: array
                      required:
                      - key
                      - operator
                      type: object
                    maxItems: 32
                    type: array
                  matchLabels:
                    additionalProperties:
                      maxLength: 63
                      type: string
                    maxProperties: 32
                    type: object
                type: object
              ntfy:
                description: Options for ntfy
                properties:
                  tokenSecretRef:
                    description: 'An access token. Read from a Secret in this namespace
                      that has the label quptime.io/secret: "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                  topic:
                    description: The topic to publish to
                    maxLength: 64
                    type: string
                  topicSecretRef:
                    description: 'The topic to publish to. Read from a Secret in this
                      namespace that has the label quptime.io/secret: "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                  url:
                    description: 'The URL of the server [default: https://ntfy.sh]'
                    maxLength: 2048
                    type: string
                  urlSecretRef:
                    description: 'The URL of the server [default: https://ntfy.sh].
                      Read from a Secret in this namespace that has the label quptime.io/secret:
                      "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                type: object
              pagerduty:
                description: Options for pagerduty
                properties:
                  routingKeySecretRef:
                    description: 'The key of an Events API v2 integration. Read from
                      a Secret in this namespace that has the label quptime.io/secret:
                      "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                  url:
                    description: 'The URL of the Events API [default: https://events.pagerduty.com]'
                    maxLength: 2048
                    type: string
                required:
                - routingKeySecretRef
                type: object
              pushover:
                description: Options for pushover
                properties:
                  tokenSecretRef:
                    description: 'The application''s API token. Read from a Secret
                      in this namespace that has the label quptime.io/secret: "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                  url:
                    description: 'The URL of the API [default: https://api.pushover.net]'
                    maxLength: 2048
                    type: string
                  userKey:
                    description: The key of the user or the group
                    maxLength: 256
                    type: string
                  userKeySecretRef:
                    description: 'The key of the user or the group. Read from a Secret
                      in this namespace that has the label quptime.io/secret: "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                required:
                - tokenSecretRef
                type: object
              recoveryDelay:
                description: 'How long a recovery must last before it is notified
                  [default: 1m for pagerduty, else 0s]'
                maxLength: 32
                pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h|d|w))+$
                type: string
              remindEvery:
                description: 'How often to send a reminder while an outage lasts [default:
                  never]'
                maxLength: 32
                pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h|d|w))+$
                type: string
              rocketchat:
                description: Options for rocketchat
                properties:
                  webhookSecretRef:
                    description: 'The URL of the incoming webhook. Read from a Secret
                      in this namespace that has the label quptime.io/secret: "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                required:
                - webhookSecretRef
                type: object
              selector:
                description: Attach the alert to the checks with these labels, as
                  in team=db,env!=dev
                maxLength: 1024
                type: string
              signal:
                description: Options for signal
                properties:
                  from:
                    description: The number that the server has registered, as in
                      +15551234567
                    maxLength: 16
                    type: string
                  to:
                    description: The recipients' numbers, or the id of one group,
                      which starts with `group.`
                    items:
                      maxLength: 4096
                      type: string
                    maxItems: 64
                    type: array
                  url:
                    description: The URL of the signal-cli-rest-api server
                    maxLength: 2048
                    type: string
                  urlSecretRef:
                    description: 'The URL of the signal-cli-rest-api server. Read
                      from a Secret in this namespace that has the label quptime.io/secret:
                      "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                required:
                - from
                - to
                type: object
              slack:
                description: Options for slack
                properties:
                  webhookSecretRef:
                    description: 'The URL of the incoming webhook. Read from a Secret
                      in this namespace that has the label quptime.io/secret: "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                required:
                - webhookSecretRef
                type: object
              smtp:
                description: Options for smtp
                properties:
                  from:
                    description: The sender's address
                    maxLength: 512
                    type: string
                  hello:
                    description: 'The name to send in EHLO [default: this node''s
                      address]'
                    maxLength: 254
                    type: string
                  host:
                    description: The host name of the mail server
                    maxLength: 254
                    type: string
                  oauth2:
                    description: Options for oauth2
                    properties:
                      clientId:
                        description: The id of the OAuth2 client
                        maxLength: 512
                        type: string
                      clientSecretRef:
                        description: 'The secret of the OAuth2 client. Read from a
                          Secret in this namespace that has the label quptime.io/secret:
                          "true"'
                        properties:
                          key:
                            maxLength: 253
                            minLength: 1
                            type: string
                          name:
                            maxLength: 253
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                        required:
                        - key
                        - name
                        type: object
                      refreshTokenSecretRef:
                        description: 'A refresh token, for a provider such as Gmail
                          that does not grant tokens to the client itself. Read from
                          a Secret in this namespace that has the label quptime.io/secret:
                          "true"'
                        properties:
                          key:
                            maxLength: 253
                            minLength: 1
                            type: string
                          name:
                            maxLength: 253
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                        required:
                        - key
                        - name
                        type: object
                      scopes:
                        description: The scopes to ask for, as in https://outlook.office365.com/.default
                        items:
                          maxLength: 4096
                          type: string
                        maxItems: 32
                        type: array
                      tokenUrl:
                        description: The token endpoint, to log in as the user with
                          OAuth2 instead of a password
                        maxLength: 2048
                        type: string
                    type: object
                  passwordSecretRef:
                    description: 'The password to log in with. Read from a Secret
                      in this namespace that has the label quptime.io/secret: "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                  port:
                    description: 'The port of the mail server [default: 587]'
                    maximum: 65535
                    minimum: 1
                    type: integer
                  starttls:
                    description: 'Require STARTTLS when the TLS mode is auto [default:
                      true]'
                    type: boolean
                  tls:
                    description: 'The TLS mode; auto uses implicit TLS on port 465,
                      and otherwise follows the STARTTLS option [default: auto]'
                    enum:
                    - auto
                    - implicit
                    - starttls
                    - none
                    - opportunistic
                    type: string
                  to:
                    description: The recipients' addresses
                    items:
                      maxLength: 4096
                      type: string
                    maxItems: 64
                    type: array
                  username:
                    description: The user name to log in with
                    maxLength: 512
                    type: string
                required:
                - from
                - host
                - to
                type: object
              states:
                description: 'The states to notify of [default: down and degraded;
                  only down for pagerduty]'
                items:
                  maxLength: 4096
                  type: string
                maxItems: 2
                type: array
              subjectTemplate:
                description: A Go template for the subject
                maxLength: 16384
                type: string
              suspend:
                description: Stop sending, but keep the alert
                type: boolean
              teams:
                description: Options for teams
                properties:
                  webhookSecretRef:
                    description: 'The URL of the workflow''s webhook. Read from a
                      Secret in this namespace that has the label quptime.io/secret:
                      "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                required:
                - webhookSecretRef
                type: object
              telegram:
                description: Options for telegram
                properties:
                  chat:
                    description: The chat's numeric id, or its @name
                    maxLength: 64
                    type: string
                  thread:
                    description: The id of a topic, if the chat is a forum
                    maximum: 2147483647
                    minimum: 1
                    type: integer
                  tokenSecretRef:
                    description: 'The bot''s token. Read from a Secret in this namespace
                      that has the label quptime.io/secret: "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                  url:
                    description: 'The URL of the Bot API [default: https://api.telegram.org]'
                    maxLength: 2048
                    type: string
                required:
                - chat
                - tokenSecretRef
                type: object
              tls:
                description: Options for tls
                properties:
                  ca:
                    description: The CA certificates to trust instead of the system's,
                      in PEM
                    maxLength: 262144
                    type: string
                  caSecretRef:
                    description: 'The CA certificates to trust instead of the system''s,
                      in PEM. Read from a Secret in this namespace that has the label
                      quptime.io/secret: "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                type: object
              twilio:
                description: Options for twilio
                properties:
                  accountSid:
                    description: The account's SID, which starts with AC
                    maxLength: 64
                    type: string
                  apiKeySid:
                    description: The SID of an API key, if the token is that key's
                      secret
                    maxLength: 64
                    type: string
                  from:
                    description: 'The sender: a number, a name, or the SID of a messaging
                      service'
                    maxLength: 64
                    type: string
                  to:
                    description: One recipient's number, as in +15551234567
                    maxLength: 1024
                    type: string
                  tokenSecretRef:
                    description: 'The account''s auth token, or the API key''s secret.
                      Read from a Secret in this namespace that has the label quptime.io/secret:
                      "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                  url:
                    description: 'The URL of the API [default: https://api.twilio.com]'
                    maxLength: 2048
                    type: string
                required:
                - accountSid
                - from
                - to
                - tokenSecretRef
                type: object
              webhook:
                description: Options for webhook
                properties:
                  headerSecretRefs:
                    additionalProperties:
                      properties:
                        key:
                          maxLength: 253
                          minLength: 1
                          type: string
                        name:
                          maxLength: 253
                          pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                          type: string
                      required:
                      - key
                      - name
                      type: object
                    description: 'Headers to add to the request. Read from a Secret
                      in this namespace that has the label quptime.io/secret: "true"'
                    maxProperties: 32
                    type: object
                  headers:
                    additionalProperties:
                      maxLength: 4096
                      type: string
                    description: Headers to add to the request
                    maxProperties: 32
                    type: object
                  signingKeySecretRef:
                    description: 'The key to sign requests with, as whsec_ and base64;
                      to rotate it, give two with a space between them. Read from
                      a Secret in this namespace that has the label quptime.io/secret:
                      "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                  url:
                    description: The URL to post to
                    maxLength: 4096
                    type: string
                  urlSecretRef:
                    description: 'The URL to post to. Read from a Secret in this namespace
                      that has the label quptime.io/secret: "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                type: object
              zulip:
                description: Options for zulip
                properties:
                  apiKeySecretRef:
                    description: 'The bot''s API key. Read from a Secret in this namespace
                      that has the label quptime.io/secret: "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                  channel:
                    description: The channel's name or id
                    maxLength: 256
                    type: string
                  email:
                    description: The bot's mail address
                    maxLength: 512
                    type: string
                  topic:
                    description: 'The topic [default: qu]'
                    maxLength: 60
                    type: string
                  url:
                    description: The URL of the organization, as in https://example.zulipchat.com
                    maxLength: 2048
                    type: string
                required:
                - apiKeySecretRef
                - channel
                - email
                - url
                type: object
            type: object
            x-kubernetes-validations:
            - message: 'set exactly one channel: smtp, discord, slack, pagerduty,
                alertmanager, ntfy, telegram, teams, webhook, deadman, pushover, gotify,
                matrix, mattermost, googlechat, rocketchat, zulip, signal, twilio
                or apprise'
              rule: '[has(self.smtp), has(self.discord), has(self.slack), has(self.pagerduty),
                has(self.alertmanager), has(self.ntfy), has(self.telegram), has(self.teams),
                has(self.webhook), has(self.deadman), has(self.pushover), has(self.gotify),
                has(self.matrix), has(self.mattermost), has(self.googlechat), has(self.rocketchat),
                has(self.zulip), has(self.signal), has(self.twilio), has(self.apprise)].exists_one(set,
                set)'
          status:
            default:
              observedGeneration: -1
            description: The observed state of the alert.
            nullable: true
            properties:
              conditions:
                description: 'Ready: the spec is applied. Delivering: it has sent,
                  and no delivery is failing. Stalled: the spec is invalid.'
                items:
                  description: One aspect of the state of a resource, in the standard
                    form of Kubernetes.
                  properties:
                    lastTransitionTime:
                      format: date-time
                      type: string
                    message:
                      type: string
                    observedGeneration:
                      format: int64
                      type: integer
                    reason:
                      type: string
                    status:
                      description: True, False or Unknown.
                      type: string
                    type:
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              lastTestRequest:
                description: The answer to the annotation quptime.io/test-requested.
                nullable: true
                properties:
                  delivered:
                    description: Whether the channel accepted the notification.
                    type: boolean
                  id:
                    description: The value of the annotation.
                    type: string
                  message:
                    description: The error, if it did not.
                    type: string
                  observedGeneration:
                    description: The generation of the spec that was tested.
                    format: int64
                    type: integer
                required:
                - delivered
                - id
                - message
                - observedGeneration
                type: object
              message:
                description: Why the spec is not applied or, if it is, the state of
                  delivery.
                type: string
              observedGeneration:
                description: The generation of the spec that this status describes.
                format: int64
                type: integer
              runningTestRequest:
                description: The value of that annotation, while its test is being
                  sent.
                nullable: true
                type: string
            required:
            - observedGeneration
            type: object
        required:
        - spec
        title: UptimeAlert
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: uptimechecks.quptime.io
spec:
  group: quptime.io
  names:
    categories:
    - quptime
    kind: UptimeCheck
    plural: uptimechecks
    shortNames:
    - upcheck
    singular: uptimecheck
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.type
      name: Type
      type: string
    - jsonPath: .status.target
      name: Target
      type: string
    - jsonPath: .status.state
      name: State
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Alerting")].status
      name: Alerting
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A target that qu monitors.
        properties:
          spec:
            properties:
              addressPort:
                description: Reach those addresses at this port instead of the target's,
                  as a load balancer would
                maximum: 65535
                minimum: 1
                type: integer
              addresses:
                description: With each-address, probe these IP addresses instead of
                  those that the name resolves to
                items:
                  maxLength: 4096
                  type: string
                maxItems: 32
                type: array
              alertRefs:
                description: Alerts to notify, in addition to the default ones
                items:
                  properties:
                    name:
                      maxLength: 253
                      pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                      type: string
                    namespace:
                      maxLength: 63
                      pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                      type: string
                  required:
                  - name
                  type: object
                maxItems: 32
                type: array
              annotations:
                additionalProperties:
                  maxLength: 4096
                  type: string
                description: Notes to include in notifications, such as runbook=URL
                maxProperties: 16
                type: object
              canary:
                description: 'Use this check to test each node''s network: a node
                  that fails every canary stops voting'
                type: boolean
              database:
                description: Options for database
                properties:
                  expectResult:
                    description: Assertions about the result, such as `value < 30`,
                      `rows == 0` or `role == master`
                    items:
                      maxLength: 4096
                      type: string
                    maxItems: 16
                    type: array
                  name:
                    description: The database to use; for redis, its number
                    maxLength: 256
                    type: string
                  passwordSecretRef:
                    description: 'The user''s password. Read from a Secret in this
                      namespace that has the label quptime.io/secret: "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                  query:
                    description: 'One statement or command that only reads [default:
                      SELECT 1; for redis, PING]'
                    maxLength: 8192
                    type: string
                  tls:
                    description: 'Whether TLS is required, with a verified certificate
                      [default: unverified TLS if the server offers it; for redis,
                      no TLS]'
                    type: boolean
                  username:
                    description: The user to log in as
                    maxLength: 256
                    type: string
                type: object
              degradedLatency:
                description: The check is degraded when a probe takes longer than
                  this
                maxLength: 32
                pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h|d|w))+$
                type: string
              dependsOn:
                description: Suppress this check's notifications while one of these
                  checks is down
                items:
                  properties:
                    name:
                      maxLength: 253
                      pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                      type: string
                    namespace:
                      maxLength: 63
                      pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                      type: string
                  required:
                  - name
                  type: object
                maxItems: 8
                type: array
              displayName:
                description: 'The name on the public status page [default: its name,
                  without a namespace]'
                maxLength: 120
                type: string
              dns:
                description: Options for dns
                properties:
                  answers:
                    description: The exact set of answers to expect
                    items:
                      maxLength: 4096
                      type: string
                    maxItems: 64
                    type: array
                  expect:
                    description: Text that one answer must contain, ignoring case
                    maxLength: 4096
                    type: string
                  expectResponse:
                    description: Assertions that alone decide, such as `rcode == NXDOMAIN`,
                      `len(answer) == 0` or `any(answer) == 192.0.2.1`
                    items:
                      maxLength: 4096
                      type: string
                    maxItems: 16
                    type: array
                  record:
                    description: 'The record type [default: a]'
                    enum:
                    - a
                    - A
                    - aaaa
                    - AAAA
                    - cname
                    - CNAME
                    - mx
                    - MX
                    - txt
                    - TXT
                    - ns
                    - NS
                    - srv
                    - SRV
                    - caa
                    - CAA
                    - ptr
                    - PTR
                    - soa
                    - SOA
                    type: string
                  resolver:
                    description: The DNS server to query, unless the check or the
                      cluster has resolvers
                    maxLength: 260
                    type: string
                  tcp:
                    description: Query over TCP
                    type: boolean
                  testResolver:
                    description: Query the resolver even if the check or the cluster
                      has resolvers, because it is the server under test
                    type: boolean
                type: object
              domain:
                description: Options for domain
                properties:
                  degradedDays:
                    description: The check is degraded when the registration expires
                      within this many days
                    maximum: 3650
                    minimum: 1
                    type: integer
                  rdapServer:
                    description: The base URL of the RDAP server to query, instead
                      of the one in IANA's list
                    maxLength: 2048
                    type: string
                  warnDays:
                    description: 'The check is down when the registration expires
                      within this many days [default: 14]'
                    maximum: 3650
                    minimum: 1
                    type: integer
                type: object
              downWhen:
                description: 'How many of the locations must fail for the check to
                  be down [default: any]'
                enum:
                - any
                - most
                - all
                type: string
              eachAddress:
                description: 'Probe every address of the name, up to 32: degraded
                  if some fail, and down if all do'
                type: boolean
              failureThreshold:
                description: 'How many rounds in a row must agree before the state
                  gets worse [default: 2]'
                maximum: 100
                minimum: 1
                type: integer
              gracePeriod:
                description: How long a new or resumed check may fail before it has
                  been up once
                maxLength: 32
                pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h|d|w))+$
                type: string
              grpc:
                description: Options for grpc
                properties:
                  service:
                    description: 'The service whose health to ask for [default: the
                      whole server]'
                    maxLength: 512
                    type: string
                  tls:
                    description: Connect with TLS
                    type: boolean
                type: object
              http:
                description: Options for http
                properties:
                  bearerTokenSecretRef:
                    description: 'A token for Bearer authentication. Read from a Secret
                      in this namespace that has the label quptime.io/secret: "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                  body:
                    description: The request body
                    maxLength: 65536
                    type: string
                  bodyLacks:
                    description: Text that the first 16 MiB of the body must not contain
                    maxLength: 4096
                    type: string
                  bodyMatch:
                    description: Text that the first 16 MiB of the body must contain
                    maxLength: 4096
                    type: string
                  bodyRegex:
                    description: A regular expression that the first 16 MiB of the
                      body must match
                    maxLength: 1024
                    type: string
                  bodySecretRef:
                    description: 'The request body. Read from a Secret in this namespace
                      that has the label quptime.io/secret: "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                  expectBody:
                    description: Assertions about the whole body, such as `size >
                      100` or `text not matches error 5..`
                    items:
                      maxLength: 4096
                      type: string
                    maxItems: 16
                    type: array
                  expectHeaders:
                    description: Assertions about the response headers, such as `Content-Type
                      contains json`
                    items:
                      maxLength: 4096
                      type: string
                    maxItems: 16
                    type: array
                  expectJson:
                    description: Assertions about a JSON body of up to 1 MiB, such
                      as `$.status == ok`
                    items:
                      maxLength: 4096
                      type: string
                    maxItems: 16
                    type: array
                  expectScheme:
                    description: 'The scheme of the final URL, after any redirects
                      [default: any]'
                    enum:
                    - any
                    - http
                    - https
                    type: string
                  expectStatus:
                    description: 'The status of the final response, or several, as
                      in 200,301-302,4xx [default: 200]'
                    maxLength: 256
                    nullable: true
                    x-kubernetes-int-or-string: true
                  headerSecretRefs:
                    additionalProperties:
                      properties:
                        key:
                          maxLength: 253
                          minLength: 1
                          type: string
                        name:
                          maxLength: 253
                          pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                          type: string
                      required:
                      - key
                      - name
                      type: object
                    description: 'Request headers, which may include Host. Read from
                      a Secret in this namespace that has the label quptime.io/secret:
                      "true"'
                    maxProperties: 32
                    type: object
                  headers:
                    additionalProperties:
                      maxLength: 4096
                      type: string
                    description: Request headers, which may include Host
                    maxProperties: 32
                    type: object
                  maxRedirects:
                    description: 'How many redirects to follow; with 0, a redirect
                      is the final response [default: 9]'
                    maximum: 30
                    minimum: 0
                    type: integer
                  method:
                    description: 'The request method [default: GET]'
                    maxLength: 32
                    type: string
                  oauth2:
                    description: Options for oauth2
                    properties:
                      ca:
                        description: 'CA certificates to trust for the token endpoint,
                          in PEM [default: the check''s and the system''s]'
                        maxLength: 262144
                        type: string
                      caSecretRef:
                        description: 'CA certificates to trust for the token endpoint,
                          in PEM [default: the check''s and the system''s]. Read from
                          a Secret in this namespace that has the label quptime.io/secret:
                          "true"'
                        properties:
                          key:
                            maxLength: 253
                            minLength: 1
                            type: string
                          name:
                            maxLength: 253
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                        required:
                        - key
                        - name
                        type: object
                      clientAuth:
                        description: 'Whether the client''s id and secret go in a
                          Basic header or in the posted form; auto tries both [default:
                          auto]'
                        enum:
                        - auto
                        - basic
                        - post
                        type: string
                      clientId:
                        description: The id of the OAuth2 client
                        maxLength: 512
                        type: string
                      clientIdSecretRef:
                        description: 'The id of the OAuth2 client. Read from a Secret
                          in this namespace that has the label quptime.io/secret:
                          "true"'
                        properties:
                          key:
                            maxLength: 253
                            minLength: 1
                            type: string
                          name:
                            maxLength: 253
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                        required:
                        - key
                        - name
                        type: object
                      clientSecretRef:
                        description: 'The secret of the OAuth2 client. Read from a
                          Secret in this namespace that has the label quptime.io/secret:
                          "true"'
                        properties:
                          key:
                            maxLength: 253
                            minLength: 1
                            type: string
                          name:
                            maxLength: 253
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                        required:
                        - key
                        - name
                        type: object
                      paramSecretRefs:
                        additionalProperties:
                          properties:
                            key:
                              maxLength: 253
                              minLength: 1
                              type: string
                            name:
                              maxLength: 253
                              pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                              type: string
                          required:
                          - key
                          - name
                          type: object
                        description: 'Further parameters of the token request, such
                          as audience. Read from a Secret in this namespace that has
                          the label quptime.io/secret: "true"'
                        maxProperties: 16
                        type: object
                      params:
                        additionalProperties:
                          maxLength: 4096
                          type: string
                        description: Further parameters of the token request, such
                          as audience
                        maxProperties: 16
                        type: object
                      scopes:
                        description: The scopes to ask for
                        items:
                          maxLength: 4096
                          type: string
                        maxItems: 32
                        type: array
                      tokenUrl:
                        description: The token endpoint, from which the probe gets
                          a bearer token with OAuth2 client credentials
                        maxLength: 2048
                        type: string
                    type: object
                  passwordSecretRef:
                    description: 'The password for Basic authentication. Read from
                      a Secret in this namespace that has the label quptime.io/secret:
                      "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                  proxy:
                    description: The URL of an HTTP or SOCKS5 proxy, with a user and
                      a password if it needs them
                    maxLength: 2048
                    type: string
                  proxySecretRef:
                    description: 'The URL of an HTTP or SOCKS5 proxy, with a user
                      and a password if it needs them. Read from a Secret in this
                      namespace that has the label quptime.io/secret: "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                  readBody:
                    description: Read the body to its end, or to 16 MiB, so that the
                      check is down if the body is cut short or stalls
                    type: boolean
                  steps:
                    description: Up to 10 requests to make in turn instead of one.
                      They share cookies, and can use variables as $(name)
                    items:
                      properties:
                        always:
                          description: Run it also after an earlier step has failed
                            or timed out, to clean up
                          type: boolean
                        body:
                          description: The request body
                          maxLength: 65536
                          type: string
                        bodyLacks:
                          description: Text that the body must not contain
                          maxLength: 4096
                          type: string
                        bodyMatch:
                          description: Text that the body must contain
                          maxLength: 4096
                          type: string
                        bodyRegex:
                          description: A regular expression that the body must match
                          maxLength: 1024
                          type: string
                        bodySecretRef:
                          description: 'The request body. Read from a Secret in this
                            namespace that has the label quptime.io/secret: "true"'
                          properties:
                            key:
                              maxLength: 253
                              minLength: 1
                              type: string
                            name:
                              maxLength: 253
                              pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                              type: string
                          required:
                          - key
                          - name
                          type: object
                        capture:
                          additionalProperties:
                            maxLength: 4096
                            type: string
                          description: Variables for later steps, each from a JSONPath,
                            `header:NAME`, `cookie:NAME` or `regex:PATTERN`
                          maxProperties: 8
                          type: object
                        expectBody:
                          description: Assertions about the whole body, such as `size
                            > 100`
                          items:
                            maxLength: 4096
                            type: string
                          maxItems: 16
                          type: array
                        expectHeaders:
                          description: Assertions about the response headers, such
                            as `Content-Type contains json`
                          items:
                            maxLength: 4096
                            type: string
                          maxItems: 16
                          type: array
                        expectJson:
                          description: Assertions about the JSON body, such as `$.status
                            == ok`
                          items:
                            maxLength: 4096
                            type: string
                          maxItems: 16
                          type: array
                        expectStatus:
                          description: 'The status of the final response, or several,
                            as in 200,301-302,4xx [default: 200]'
                          maxLength: 256
                          nullable: true
                          x-kubernetes-int-or-string: true
                        headerSecretRefs:
                          additionalProperties:
                            properties:
                              key:
                                maxLength: 253
                                minLength: 1
                                type: string
                              name:
                                maxLength: 253
                                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                type: string
                            required:
                            - key
                            - name
                            type: object
                          description: 'Request headers, which add to and replace
                            those of the check. Read from a Secret in this namespace
                            that has the label quptime.io/secret: "true"'
                          maxProperties: 32
                          type: object
                        headers:
                          additionalProperties:
                            maxLength: 4096
                            type: string
                          description: Request headers, which add to and replace those
                            of the check
                          maxProperties: 32
                          type: object
                        maxLatency:
                          description: The step fails when the head of its final response
                            takes longer than this
                          maxLength: 32
                          pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h|d|w))+$
                          type: string
                        maxRedirects:
                          description: 'How many redirects to follow [default: as
                            many as the check]'
                          maximum: 30
                          minimum: 0
                          type: integer
                        method:
                          description: 'The request method [default: GET]'
                          maxLength: 32
                          type: string
                        name:
                          description: 'The name in results [default: its number]'
                          maxLength: 40
                          type: string
                        url:
                          description: 'The URL, which may be relative to the target
                            [default: the target]'
                          maxLength: 2048
                          type: string
                      type: object
                    maxItems: 10
                    type: array
                  username:
                    description: The user for Basic authentication
                    maxLength: 512
                    type: string
                  variableSecretRefs:
                    additionalProperties:
                      properties:
                        key:
                          maxLength: 253
                          minLength: 1
                          type: string
                        name:
                          maxLength: 253
                          pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                          type: string
                      required:
                      - key
                      - name
                      type: object
                    description: 'Variables for the steps, in addition to $(node),
                      $(uuid) and those that they capture. Read from a Secret in this
                      namespace that has the label quptime.io/secret: "true"'
                    maxProperties: 16
                    type: object
                  variables:
                    additionalProperties:
                      maxLength: 4096
                      type: string
                    description: Variables for the steps, in addition to $(node),
                      $(uuid) and those that they capture
                    maxProperties: 16
                    type: object
                  version:
                    description: 'The HTTP version; over TLS, auto prefers HTTP/2,
                      and http1 uses it only if the server has no other [default:
                      http1]'
                    enum:
                    - http1
                    - http2
                    - auto
                    type: string
                type: object
              icmp:
                description: Options for icmp
                properties:
                  count:
                    description: 'How many echo requests to send, 200ms apart [default:
                      1]'
                    maximum: 50
                    minimum: 1
                    type: integer
                  maxLoss:
                    description: 'The percentage of echo requests that may be lost
                      [default: all but one]'
                    maximum: 99
                    minimum: 0
                    type: integer
                  ttl:
                    description: 'The time to live of the requests; a target that
                      is more hops away is down [default: the system''s]'
                    maximum: 255
                    minimum: 1
                    type: integer
                type: object
              interval:
                description: 'How often each node probes, or a push job reports [default:
                  30s]'
                maxLength: 32
                pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h|d|w))+$
                type: string
              ipFallback:
                description: With an IP family, use the other one for a name that
                  has no address in it
                type: boolean
              ipFamily:
                description: 'Use only addresses of this family [default: any]'
                enum:
                - any
                - ipv4
                - ipv6
                type: string
              labels:
                additionalProperties:
                  maxLength: 4096
                  type: string
                description: Labels for selecting checks
                maxProperties: 32
                type: object
              locations:
                description: Probe only from these locations. Each location votes
                  separately; the voters' location is `cluster`
                items:
                  maxLength: 4096
                  type: string
                maxItems: 16
                type: array
              maxFailureRate:
                description: 'The check is degraded when more than this percentage
                  of its probes keep failing; 100 turns that off [default: 10]'
                maximum: 100
                minimum: 1
                type: integer
              maxLatency:
                description: The check is down when the answer takes longer than this.
                  Unlike the timeout, it leaves out an HTTP body
                maxLength: 32
                pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h|d|w))+$
                type: string
              objective:
                description: The uptime to aim for, in percent, such as 99.9. It sets
                  the check's error budget over 30 days
                exclusiveMaximum: true
                exclusiveMinimum: true
                maximum: 100
                minimum: 1
                pattern: ^[0-9]{1,2}(\.[0-9]+)? ?%?$
                x-kubernetes-preserve-unknown-fields: true
              probers:
                description: 'How many nodes of each location probe the check. Others
                  join in to confirm a failure [default: as `qu cluster probers` says,
                  or else all]'
                maximum: 15
                minimum: 1
                type: integer
              public:
                description: Show its state and uptime on the public status page
                type: boolean
              push:
                description: Options for push
                properties:
                  allowWeakToken:
                    description: Accept a token that is short or has punctuation,
                      to keep the one that a job used with another monitor
                    type: boolean
                  cronJob:
                    description: The CronJob in this namespace whose Jobs report to
                      the check, which then needs no token
                    maxLength: 253
                    type: string
                  grace:
                    description: 'How late the job may be, and how long it may run
                      after /start [default: 1m]'
                    maxLength: 32
                    pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h|d|w))+$
                    type: string
                  schedule:
                    description: 'When the job runs, as in a crontab: ''30 2 * * 1-5''
                      or @daily. It replaces the interval'
                    maxLength: 512
                    type: string
                  slug:
                    description: 'The Healthchecks slug or Gatus key that selects
                      it among the checks with its token [default: its name]'
                    maxLength: 200
                    type: string
                  timeZone:
                    description: 'The time zone of the schedule, as in Europe/Berlin
                      [default: UTC]'
                    maxLength: 64
                    type: string
                  tokenSecretRef:
                    description: 'The secret part of the URL that the job calls. Read
                      from a Secret in this namespace that has the label quptime.io/secret:
                      "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                type: object
              resolvers:
                description: DNS servers to try in order, as IP or IP:PORT, instead
                  of the cluster's or the system's
                items:
                  maxLength: 4096
                  type: string
                maxItems: 8
                type: array
              retryInterval:
                description: 'The time between those rounds [default: the interval,
                  or 5s if that is less]'
                maxLength: 32
                pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h|d|w))+$
                type: string
              severity:
                description: 'How urgent an outage is [default: critical]'
                enum:
                - critical
                - error
                - warning
                - info
                type: string
              successThreshold:
                description: 'How many rounds in a row must agree before the state
                  gets better [default: 2]'
                maximum: 100
                minimum: 1
                type: integer
              suppressAlertRefs:
                description: Alerts never to notify, even if they are default alerts
                items:
                  properties:
                    name:
                      maxLength: 253
                      pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                      type: string
                    namespace:
                      maxLength: 63
                      pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                      type: string
                  required:
                  - name
                  type: object
                maxItems: 32
                type: array
              suspend:
                description: Stop probing, but keep the check
                type: boolean
              target:
                description: 'What to probe: a URL for http; host:port for tcp, grpc
                  or udp; a host for icmp; a host, host:port or a URL for tls; a DNS
                  name for dns or domain; a ws or wss URL for websocket; a host, host:port
                  or a connection URL for postgres, mysql or redis'
                maxLength: 2048
                type: string
              tcp:
                description: Options for tcp
                properties:
                  expect:
                    description: Text that the first 64 KiB of the response must contain
                    maxLength: 4096
                    type: string
                  expectRegex:
                    description: A regular expression that the first 64 KiB of the
                      response must match
                    maxLength: 1024
                    type: string
                  send:
                    description: Text to send once connected
                    maxLength: 4096
                    type: string
                  sendSecretRef:
                    description: 'Text to send once connected. Read from a Secret
                      in this namespace that has the label quptime.io/secret: "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                type: object
              timeout:
                description: 'How long a whole probe may take [default: 10s]'
                maxLength: 32
                pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h|d|w))+$
                type: string
              tls:
                description: Options for tls
                properties:
                  ca:
                    description: CA certificates to trust instead of the system's,
                      in PEM
                    maxLength: 262144
                    type: string
                  caSecretRef:
                    description: 'CA certificates to trust instead of the system''s,
                      in PEM. Read from a Secret in this namespace that has the label
                      quptime.io/secret: "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                  cert:
                    description: A client certificate with its chain, in PEM
                    maxLength: 32768
                    type: string
                  certSecretRef:
                    description: 'A client certificate with its chain, in PEM. Read
                      from a Secret in this namespace that has the label quptime.io/secret:
                      "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                  degradedDays:
                    description: The check is degraded when the certificate expires
                      within this many days
                    maximum: 3650
                    minimum: 1
                    type: integer
                  keySecretRef:
                    description: 'The private key of the client certificate, in PEM.
                      Read from a Secret in this namespace that has the label quptime.io/secret:
                      "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                  serverName:
                    description: The server name to send and to verify, instead of
                      the target's host
                    maxLength: 254
                    type: string
                  starttls:
                    description: The protocol that upgrades the connection to TLS,
                      for a server that starts in plain text
                    enum:
                    - none
                    - smtp
                    - imap
                    - postgres
                    type: string
                  verify:
                    description: 'Whether to verify the certificate chain and the
                      name [default: true, but false for tls without a CA]'
                    type: boolean
                  warnDays:
                    description: 'The check is down when the certificate expires within
                      this many days [default: 14 for tls, else never]'
                    maximum: 3650
                    minimum: 1
                    type: integer
                type: object
              type:
                description: The type of check
                enum:
                - http
                - tcp
                - icmp
                - tls
                - dns
                - grpc
                - push
                - websocket
                - udp
                - postgres
                - mysql
                - redis
                - domain
                type: string
              udp:
                description: Options for udp
                properties:
                  expect:
                    description: 'Text that a reply must contain [default: any reply
                      passes]'
                    maxLength: 4096
                    type: string
                  expectHex:
                    description: Bytes that a reply must contain, in hex
                    maxLength: 4096
                    type: string
                  send:
                    description: The datagram to send, as text
                    maxLength: 4096
                    type: string
                  sendHex:
                    description: The datagram to send, in hex
                    maxLength: 12288
                    type: string
                  sendHexSecretRef:
                    description: 'The datagram to send, in hex. Read from a Secret
                      in this namespace that has the label quptime.io/secret: "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                  sendSecretRef:
                    description: 'The datagram to send, as text. Read from a Secret
                      in this namespace that has the label quptime.io/secret: "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                type: object
              websocket:
                description: Options for websocket
                properties:
                  expect:
                    description: Text that one message must contain, within the first
                      1 MiB of messages
                    maxLength: 4096
                    type: string
                  send:
                    description: A text message to send once connected
                    maxLength: 65536
                    type: string
                  sendSecretRef:
                    description: 'A text message to send once connected. Read from
                      a Secret in this namespace that has the label quptime.io/secret:
                      "true"'
                    properties:
                      key:
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                  subprotocols:
                    description: Subprotocols to offer, of which the server must choose
                      one
                    items:
                      maxLength: 4096
                      type: string
                    maxItems: 8
                    type: array
                type: object
            required:
            - type
            type: object
            x-kubernetes-validations:
            - message: a push check needs push.tokenSecretRef and no target; every
                other type needs a target
              rule: 'self.type == ''push'' ? has(self.push) && !has(self.target) :
                has(self.target)'
            - message: a push check needs push.tokenSecretRef or push.cronJob
              rule: '!has(self.push) || has(self.push.tokenSecretRef) || has(self.push.cronJob)'
            - message: downWhen needs locations
              rule: '!has(self.downWhen) || has(self.locations)'
            - message: an http target must start with http:// or https://
              rule: '!(self.type in [''http'']) || !has(self.target) || self.target.matches(''^(?i)https?://'')'
            - message: the target must be host:port
              rule: '!(self.type in [''tcp'', ''grpc'', ''udp'']) || !has(self.target)
                || self.target.matches(''^[^/]+:[0-9]+$'')'
            - message: the target must be a host, not a URL
              rule: '!(self.type in [''icmp'', ''dns'', ''domain'']) || !has(self.target)
                || !self.target.contains(''/'')'
            - message: a websocket target must start with ws:// or wss://
              rule: '!(self.type in [''websocket'']) || !has(self.target) || self.target.matches(''^(?i)wss?://'')'
            - message: 'database options need type: postgres, mysql or redis'
              rule: '!has(self.database) || self.type in ["postgres", "mysql", "redis"]'
            - message: 'dns options need type: dns'
              rule: '!has(self.dns) || self.type in ["dns"]'
            - message: 'domain options need type: domain'
              rule: '!has(self.domain) || self.type in ["domain"]'
            - message: 'grpc options need type: grpc'
              rule: '!has(self.grpc) || self.type in ["grpc"]'
            - message: 'http options need type: http, grpc or websocket'
              rule: '!has(self.http) || self.type in ["http", "grpc", "websocket"]'
            - message: 'icmp options need type: icmp'
              rule: '!has(self.icmp) || self.type in ["icmp"]'
            - message: 'push options need type: push'
              rule: '!has(self.push) || self.type in ["push"]'
            - message: 'tcp options need type: tcp or tls'
              rule: '!has(self.tcp) || self.type in ["tcp", "tls"]'
            - message: 'tls options need type: http, tls, grpc, websocket, postgres,
                mysql or redis'
              rule: '!has(self.tls) || self.type in ["http", "tls", "grpc", "websocket",
                "postgres", "mysql", "redis"]'
            - message: 'udp options need type: udp'
              rule: '!has(self.udp) || self.type in ["udp"]'
            - message: 'websocket options need type: websocket'
              rule: '!has(self.websocket) || self.type in ["websocket"]'
          status:
            default:
              observedGeneration: -1
            description: The observed state of the check.
            nullable: true
            properties:
              conditions:
                description: 'Ready: the spec is applied. Up: up or degraded. Alerting:
                  an alert would be notified. Stalled: the spec is invalid.'
                items:
                  description: One aspect of the state of a resource, in the standard
                    form of Kubernetes.
                  properties:
                    lastTransitionTime:
                      format: date-time
                      type: string
                    message:
                      type: string
                    observedGeneration:
                      format: int64
                      type: integer
                    reason:
                      type: string
                    status:
                      description: True, False or Unknown.
                      type: string
                    type:
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              incident:
                description: The open incident, while the check is down or degraded.
                nullable: true
                properties:
                  acknowledged:
                    description: Whether someone has acknowledged it.
                    type: boolean
                  acknowledgement:
                    description: Who has acknowledged it, until when, and their note.
                    type: string
                  diagnosis:
                    description: Which pods fail, or which hop on the way to them.
                    type: string
                  id:
                    description: The incident's id, as in notifications.
                    type: string
                  message:
                    description: Why the probes fail.
                    type: string
                  notified:
                    description: The alerts that have received a notification of it.
                    items:
                      type: string
                    type: array
                  reason:
                    description: The kind of failure, such as timeout or status.
                    type: string
                  since:
                    description: When it began.
                    format: date-time
                    type: string
                  state:
                    description: Its current state.
                    enum:
                    - Up
                    - Degraded
                    - Down
                    - Unknown
                    - Suspended
                    type: string
                required:
                - acknowledged
                - id
                - message
                - since
                - state
                type: object
              lastAcknowledgeRequest:
                description: The answer to the annotation quptime.io/acknowledge.
                nullable: true
                properties:
                  acknowledged:
                    description: Whether it acknowledged an incident.
                    type: boolean
                  id:
                    description: The value of the annotation.
                    type: string
                  message:
                    description: Which incident, or why none.
                    type: string
                  withdrawn:
                    description: Whether it took an acknowledgement back, as a value
                      that starts with for=0s asks.
                    type: boolean
                required:
                - acknowledged
                - id
                - message
                type: object
              lastProbeRequest:
                description: The answer to the annotation quptime.io/probe-requested.
                nullable: true
                properties:
                  id:
                    description: The value of the annotation.
                    type: string
                  message:
                    description: A summary of the votes, or why there are none.
                    type: string
                  state:
                    description: How the nodes voted in that round. Unknown if the
                      check could not be probed.
                    enum:
                    - Up
                    - Degraded
                    - Down
                    - Unknown
                    - Suspended
                    type: string
                  time:
                    description: When the round ended.
                    format: date-time
                    type: string
                required:
                - id
                - message
                - state
                - time
                type: object
              message:
                description: Why the spec is not applied or, if it is, a summary of
                  the votes.
                type: string
              observedGeneration:
                description: The generation of the spec that this status describes.
                format: int64
                type: integer
              recentIncidents:
                description: The last five incidents that have ended, newest first.
                items:
                  description: An outage that has ended.
                  properties:
                    diagnosis:
                      description: Which pods failed, or which hop on the way to them.
                      type: string
                    id:
                      description: The incident's id, as in notifications.
                      type: string
                    message:
                      description: Why the probes failed.
                      type: string
                    since:
                      description: When it began.
                      format: date-time
                      type: string
                    state:
                      description: Its worst state.
                      enum:
                      - Up
                      - Degraded
                      - Down
                      - Unknown
                      - Suspended
                      type: string
                    until:
                      description: When it ended.
                      format: date-time
                      type: string
                  required:
                  - id
                  - message
                  - since
                  - state
                  - until
                  type: object
                type: array
              state:
                description: The state of the check, as the nodes have voted.
                enum:
                - Up
                - Degraded
                - Down
                - Unknown
                - Suspended
                - null
                nullable: true
                type: string
              target:
                description: The target that is being probed, with any credentials
                  masked.
                type: string
              votes:
                description: Each node's vote, as of the last change of state or the
                  last lasting change of a vote.
                items:
                  description: One node's vote on a check.
                  properties:
                    detail:
                      description: Why the probe did not pass.
                      type: string
                    node:
                      description: The node's id.
                      type: string
                    ok:
                      description: Whether the node's probe passed or, in a partial
                        outage, its failure rate is normal. Not set if the node could
                        not probe.
                      nullable: true
                      type: boolean
                  required:
                  - node
                  type: object
                type: array
            required:
            - observedGeneration
            type: object
        required:
        - spec
        title: UptimeCheck
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: uptimesilences.quptime.io
spec:
  group: quptime.io
  names:
    categories:
    - quptime
    kind: UptimeSilence
    plural: uptimesilences
    shortNames:
    - upsilence
    singular: uptimesilence
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Active")].status
      name: Active
      type: string
    - jsonPath: .status.ends
      name: Ends
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Suppresses the notifications of some checks, once or in a recurring
          window.
        properties:
          spec:
            properties:
              all:
                description: Silence every check; as a resource, every check of its
                  namespace
                type: boolean
              checkRefs:
                description: The checks to silence
                items:
                  properties:
                    name:
                      maxLength: 253
                      pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                      type: string
                    namespace:
                      maxLength: 63
                      pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                      type: string
                  required:
                  - name
                  type: object
                maxItems: 256
                type: array
              comment:
                description: The reason for the silence
                maxLength: 1024
                type: string
              duration:
                description: How long it lasts, from starts or else from when the
                  resource was created. Instead of ends
                maxLength: 32
                pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h|d|w))+$
                type: string
              ends:
                description: When it ends
                format: date-time
                maxLength: 64
                type: string
              namespaceOnly:
                description: Apply only to the checks of its own namespace, which
                  is the part of its name before the slash
                type: boolean
              public:
                description: Announce it as planned maintenance, with its comment,
                  on the status pages that show its checks
                type: boolean
              selector:
                description: Silence the checks with these labels, as in team=db,env!=dev
                maxLength: 1024
                type: string
              starts:
                description: 'When it starts, as in 2027-01-31T22:00:00+01:00 [default:
                  now]'
                format: date-time
                maxLength: 64
                type: string
              window:
                description: Options for window
                properties:
                  days:
                    description: 'The days on which a recurring window opens: mon,
                      sat-sun, or a day of the month [default: every day]'
                    items:
                      maxLength: 4096
                      type: string
                    maxItems: 31
                    type: array
                  from:
                    description: The time of day at which the window opens, as in
                      22:00
                    maxLength: 8
                    type: string
                  timeZone:
                    description: 'The time zone of the window, as in Europe/Berlin
                      [default: UTC]'
                    maxLength: 64
                    type: string
                  to:
                    description: The time of day at which the window closes, which
                      may be on the next day
                    maxLength: 8
                    type: string
                type: object
            type: object
            x-kubernetes-validations:
            - message: set either all, or at least one of checkRefs and selector
              rule: (has(self.all) && self.all) != (has(self.checkRefs) || has(self.selector))
            - message: set ends, duration or window
              rule: has(self.ends) || has(self.duration) || has(self.window)
            - message: set only one of ends and duration
              rule: '!has(self.ends) || !has(self.duration)'
          status:
            default:
              observedGeneration: -1
            description: The observed state of the silence.
            nullable: true
            properties:
              conditions:
                description: 'Ready: the spec is applied. Active: its checks are silenced
                  now. Stalled: the spec is invalid.'
                items:
                  description: One aspect of the state of a resource, in the standard
                    form of Kubernetes.
                  properties:
                    lastTransitionTime:
                      format: date-time
                      type: string
                    message:
                      type: string
                    observedGeneration:
                      format: int64
                      type: integer
                    reason:
                      type: string
                    status:
                      description: True, False or Unknown.
                      type: string
                    type:
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              ends:
                description: When the silence ends, by its `ends` or its `duration`.
                format: date-time
                nullable: true
                type: string
              message:
                description: Why the spec is not applied or, if it is, whether the
                  silence is active.
                type: string
              observedGeneration:
                description: The generation of the spec that this status describes.
                format: int64
                type: integer
            required:
            - observedGeneration
            type: object
        required:
        - spec
        title: UptimeSilence
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: uptimestatuspages.quptime.io
spec:
  group: quptime.io
  names:
    categories:
    - quptime
    kind: UptimeStatusPage
    plural: uptimestatuspages
    shortNames:
    - uppage
    singular: uptimestatuspage
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.path
      name: Path
      type: string
    - jsonPath: .spec.host
      name: Host
      type: string
    - jsonPath: .status.components
      name: Components
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A public status page.
        properties:
          spec:
            properties:
              accent:
                description: 'The accent colour, as in #0b5fff'
                maxLength: 16
                type: string
              default:
                description: Make it the default page, which is served at / for every
                  other host
                type: boolean
              groupBy:
                description: Put those checks under headings, which are the values
                  of this label
                maxLength: 317
                type: string
              groups:
                description: All groups, with headings of your own, in this order
                items:
                  properties:
                    components:
                      description: Rows with names of your own, in this order
                      items:
                        properties:
                          checkRefs:
                            description: The checks that it stands for
                            items:
                              properties:
                                name:
                                  maxLength: 253
                                  pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                  type: string
                                namespace:
                                  maxLength: 63
                                  pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                  type: string
                              required:
                              - name
                              type: object
                            maxItems: 50
                            type: array
                          description:
                            description: A line below the name
                            maxLength: 500
                            type: string
                          name:
                            description: The name on the page
                            maxLength: 200
                            type: string
                          selector:
                            description: It also stands for the checks with these
                              labels
                            maxLength: 1024
                            type: string
                        required:
                        - name
                        type: object
                      maxItems: 200
                      type: array
                    selector:
                      description: After them, a row for each public check with these
                        labels
                      maxLength: 1024
                      type: string
                    title:
                      description: 'The heading [default: none]'
                      maxLength: 200
                      type: string
                  type: object
                maxItems: 50
                type: array
              host:
                description: Also serve it at / for this host name, as in status.example.com
                maxLength: 253
                type: string
              logo:
                description: 'The logo: an https URL, or an image of up to 70 kB as
                  a data URL or as SVG text'
                maxLength: 100000
                type: string
              namespaces:
                description: 'Other namespaces whose checks it may show, or * for
                  all [default: its own, or all if it is in none]'
                items:
                  maxLength: 4096
                  type: string
                maxItems: 256
                type: array
              selector:
                description: 'Show the public checks with these labels, as in team=shop
                  [default: all public checks, unless there are groups]'
                maxLength: 1024
                type: string
              supportUrl:
                description: 'Where readers get help: an http, https or mailto URL'
                maxLength: 2048
                type: string
              title:
                description: The heading of the page, which is required
                maxLength: 200
                type: string
            required:
            - title
            type: object
          status:
            default:
              observedGeneration: -1
            description: The observed state of the page.
            nullable: true
            properties:
              components:
                description: How many rows it has.
                format: int64
                nullable: true
                type: integer
              conditions:
                description: 'Ready: the spec is applied. Stalled: the spec is invalid.'
                items:
                  description: One aspect of the state of a resource, in the standard
                    form of Kubernetes.
                  properties:
                    lastTransitionTime:
                      format: date-time
                      type: string
                    message:
                      type: string
                    observedGeneration:
                      format: int64
                      type: integer
                    reason:
                      type: string
                    status:
                      description: True, False or Unknown.
                      type: string
                    type:
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              message:
                description: Why the spec is not applied or, if it is, what the page
                  lacks.
                type: string
              observedGeneration:
                description: The generation of the spec that this status describes.
                format: int64
                type: integer
              path:
                description: Where the public listener serves the page.
                type: string
            required:
            - observedGeneration
            type: object
        required:
        - spec
        title: UptimeStatusPage
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: quptime-quptime-qu
  labels:
    app.kubernetes.io/name: quptime
    app.kubernetes.io/instance: "qu"
    app.kubernetes.io/version: "0.5.0"
rules:
  # Nodes give the pods' zones. Namespaces give the labels that shared alerts select.
  - {apiGroups: [""], resources: [nodes], verbs: [get]}
  - {apiGroups: [""], resources: [namespaces], verbs: [list, watch]}
  - {apiGroups: [quptime.io], resources: [uptimechecks, uptimealerts, uptimesilences, uptimestatuspages], verbs: [list, watch]}
  - {apiGroups: [quptime.io], resources: [uptimechecks/status, uptimealerts/status, uptimesilences/status, uptimestatuspages/status], verbs: [patch]}
  # Secrets can be read by name, but not listed. The operator only uses those with the label quptime.io/secret.
  - {apiGroups: [""], resources: [secrets], verbs: [get]}
  - {apiGroups: [events.k8s.io], resources: [events], verbs: [create]}
  - {apiGroups: [quptime.io], resources: [uptimechecks], verbs: [create, patch, delete]}
  - {apiGroups: [""], resources: [services], verbs: [list, watch]}
  - {apiGroups: [networking.k8s.io], resources: [ingresses], verbs: [list, watch]}
  - {apiGroups: [gateway.networking.k8s.io], resources: [httproutes], verbs: [list, watch]}
  - {apiGroups: [batch], resources: [cronjobs, jobs], verbs: [list, watch]}
  - {apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [list, watch]}
  # These are read only in the namespace of a check that fails.
  - {apiGroups: [""], resources: [services], verbs: [get]}
  - {apiGroups: [""], resources: [pods], verbs: [list]}
  - {apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [list]}
  - {apiGroups: [networking.k8s.io], resources: [ingresses, networkpolicies], verbs: [list]}
  - {apiGroups: [gateway.networking.k8s.io], resources: [httproutes], verbs: [list]}
  # These tell the operator who is calling the web app, and what they may do.
  - {apiGroups: [authentication.k8s.io], resources: [tokenreviews], verbs: [create]}
  - {apiGroups: [authorization.k8s.io], resources: [subjectaccessreviews], verbs: [create]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: quptime-quptime-qu-edit
  labels:
    app.kubernetes.io/name: quptime
    app.kubernetes.io/instance: "qu"
    app.kubernetes.io/version: "0.5.0"
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - {apiGroups: [quptime.io], resources: [uptimechecks, uptimealerts, uptimesilences, uptimestatuspages], verbs: [create, update, patch, delete, deletecollection]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: quptime-quptime-qu-view
  labels:
    app.kubernetes.io/name: quptime
    app.kubernetes.io/instance: "qu"
    app.kubernetes.io/version: "0.5.0"
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - {apiGroups: [quptime.io], resources: [uptimechecks, uptimealerts, uptimesilences, uptimestatuspages], verbs: [get, list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: quptime-quptime-qu
  labels:
    app.kubernetes.io/name: quptime
    app.kubernetes.io/instance: "qu"
    app.kubernetes.io/version: "0.5.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: quptime-quptime-qu}
subjects: [{kind: ServiceAccount, name: qu, namespace: "quptime"}]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: qu
  namespace: "quptime"
  labels:
    app.kubernetes.io/name: quptime
    app.kubernetes.io/instance: "qu"
    app.kubernetes.io/version: "0.5.0"
rules:
  - {apiGroups: [apps], resources: [statefulsets], resourceNames: [qu], verbs: [get]}
  - {apiGroups: [""], resources: [secrets], resourceNames: [qu-cluster-secret], verbs: [get, update]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: qu
  namespace: "quptime"
  labels:
    app.kubernetes.io/name: quptime
    app.kubernetes.io/instance: "qu"
    app.kubernetes.io/version: "0.5.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: qu}
subjects: [{kind: ServiceAccount, name: qu, namespace: "quptime"}]
---
apiVersion: v1
kind: Service
metadata:
  name: qu-peers
  namespace: "quptime"
  labels:
    app.kubernetes.io/name: quptime
    app.kubernetes.io/instance: "qu"
    app.kubernetes.io/version: "0.5.0"
    app.kubernetes.io/component: peers
spec:
  clusterIP: None
  # Pods must find each other before they can become ready.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: quptime
    app.kubernetes.io/instance: "qu"
  ports:
    - {name: peer, port: 9901, targetPort: peer}
    - {name: http, port: 9902, targetPort: http}
---
# Leads to any ready pod. Probe nodes and users connect here.
apiVersion: v1
kind: Service
metadata:
  name: qu
  namespace: "quptime"
  labels:
    app.kubernetes.io/name: quptime
    app.kubernetes.io/instance: "qu"
    app.kubernetes.io/version: "0.5.0"
spec:
  selector:
    app.kubernetes.io/name: quptime
    app.kubernetes.io/instance: "qu"
  ports:
    - {name: peer, port: 9901, targetPort: peer}
    - {name: http, port: 9902, targetPort: http}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: qu
  namespace: "quptime"
  labels:
    app.kubernetes.io/name: quptime
    app.kubernetes.io/instance: "qu"
    app.kubernetes.io/version: "0.5.0"
spec:
  replicas: 3
  serviceName: qu-peers
  # Start all pods at once, because none can become ready until the others are running.
  podManagementPolicy: Parallel
  minReadySeconds: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: quptime
      app.kubernetes.io/instance: "qu"
  template:
    metadata:
      labels:
        app.kubernetes.io/name: quptime
        app.kubernetes.io/instance: "qu"
        app.kubernetes.io/version: "0.5.0"
        istio.io/dataplane-mode: none
        kuma.io/sidecar-injection: disabled
        sidecar.istio.io/inject: "false"
      annotations:
        kubectl.kubernetes.io/default-container: daemon
        consul.hashicorp.com/connect-inject: "false"
        linkerd.io/inject: disabled
    spec:
      serviceAccountName: qu
      automountServiceAccountToken: false
      # A Service named `quptime` would otherwise set QUPTIME_* variables that look like qu's settings.
      enableServiceLinks: false
      priorityClassName: quptime-quptime-qu
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: quptime
              app.kubernetes.io/instance: "qu"
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: quptime
              app.kubernetes.io/instance: "qu"
      securityContext:
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        runAsGroup: 65532
        runAsUser: 65532
        sysctls:
        - name: net.ipv4.ping_group_range
          value: 65532 65532
      # With the default of 5, most external names would be tried in each search domain first.
      # With 1, an internal name such as `db.shop` would be sent to external DNS.
      dnsConfig:
        options: [{name: ndots, value: "2"}]
      initContainers:
        - name: secret
          image: "localhost/quptime:0.5.0"
          imagePullPolicy: IfNotPresent
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop:
              - ALL
            readOnlyRootFilesystem: true
            runAsNonRoot: true
            seccompProfile:
              type: RuntimeDefault
          args: [operator, provide-secret, qu-cluster-secret, /etc/quptime/secret, /run/quptime/cluster-secret]
          resources:
            requests:
              cpu: 10m
              memory: 64Mi
          volumeMounts:
            - {name: run, mountPath: /run/quptime}
            - {name: cluster-secret, mountPath: /etc/quptime/secret, readOnly: true}
            - {name: api-access, mountPath: /var/run/secrets/kubernetes.io/serviceaccount, readOnly: true}
      containers:
        - name: daemon
          image: "localhost/quptime:0.5.0"
          imagePullPolicy: IfNotPresent
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop:
              - ALL
            readOnlyRootFilesystem: true
            runAsNonRoot: true
            seccompProfile:
              type: RuntimeDefault
          args: [serve, --log-format=text, --log-level=info]
          envFrom:
            - configMapRef: {name: qu}
          env:
            - name: QUPTIME_NODE_ID
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: QUPTIME_HOST
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            # The pod's own address, whether IPv4 or IPv6.
            - name: QUPTIME_BIND_ADDR
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            - {name: QUPTIME_HTTP_ADDR, value: ":9902"}
            - {name: QUPTIME_ADVERTISE, value: "$(QUPTIME_NODE_ID).qu-peers.quptime.svc.cluster.local.:9901"}
            - {name: QUPTIME_LOCATION, value: "cluster"}
            - {name: QUPTIME_MASTER_COOLDOWN, value: "2m"}
            - {name: QUPTIME_DENY_RANGES, value: "169.254.0.0/16,fe80::/10,fd00:ec2::254/128,100.100.100.200/32"}
            - {name: QUPTIME_CLUSTER_SECRET_FILE, value: /run/quptime/cluster-secret}
          ports:
            - {name: peer, containerPort: 9901}
            - {name: http, containerPort: 9902}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
          lifecycle:
            preStop: {sleep: {seconds: 1}}
          resources:
            requests:
              cpu: 50m
              memory: 96Mi
          volumeMounts:
            - {name: data, mountPath: /var/lib/quptime}
            - {name: run, mountPath: /run/quptime}
        - name: operator
          image: "localhost/quptime:0.5.0"
          imagePullPolicy: IfNotPresent
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop:
              - ALL
            readOnlyRootFilesystem: true
            runAsNonRoot: true
            seccompProfile:
              type: RuntimeDefault
          args:
            - operator
            - --log-format=text
            - --log-level=info
            - --statefulset=qu
            - --max-alerts=100
            - --cluster-domain=cluster.local
            - --discovery
            - --diagnosis
          env:
            - name: QUPTIME_HOST
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
          resources:
            requests:
              cpu: 10m
              memory: 64Mi
          volumeMounts:
            - {name: run, mountPath: /run/quptime}
            - {name: api-access, mountPath: /var/run/secrets/kubernetes.io/serviceaccount, readOnly: true}
      volumes:
        - name: run
          emptyDir: {medium: Memory, sizeLimit: 1Mi}
        # The API credentials that Kubernetes normally mounts into every container. The daemon does not get them,
        # because it connects to addresses that tenants choose.
        - name: api-access
          projected:
            sources:
              - serviceAccountToken: {path: token, expirationSeconds: 3600}
              - configMap: {name: kube-root-ca.crt, items: [{key: ca.crt, path: ca.crt}]}
              - downwardAPI: {items: [{path: namespace, fieldRef: {fieldPath: metadata.namespace}}]}
        - name: cluster-secret
          secret: {secretName: qu-cluster-secret}
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: "1Gi"}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: quptime-quptime-qu
  labels:
    app.kubernetes.io/name: quptime
    app.kubernetes.io/instance: "qu"
    app.kubernetes.io/version: "0.5.0"
spec:
  failurePolicy: Ignore
  matchConstraints:
    namespaceSelector:
      matchLabels: {kubernetes.io/metadata.name: "quptime"}
    resourceRules:
      - apiGroups: [apps]
        apiVersions: [v1]
        operations: [UPDATE]
        resources: [statefulsets, statefulsets/scale]
        resourceNames: [qu]
  variables:
    - {name: wanted, expression: "object.spec.?replicas.orValue(0)"}
    - {name: present, expression: "oldObject.spec.?replicas.orValue(0)"}
  validations:
    - expression: >-
        variables.wanted == 0 || variables.wanted * 2 > variables.present
        || 'quptime.io/members-removed' in object.metadata.?annotations.orValue({})
      message: "this would stop half or more of qu's voters at once, so the cluster would lose quorum. Scale down in smaller steps, or first run `kubectl exec -n quptime qu-0 -- qu node remove POD` for each pod that you are removing, and then set the chart values replicas and scaleGuard.membersRemoved=true"
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: quptime-quptime-qu
  labels:
    app.kubernetes.io/name: quptime
    app.kubernetes.io/instance: "qu"
    app.kubernetes.io/version: "0.5.0"
spec:
  policyName: quptime-quptime-qu
  validationActions: [Deny]
