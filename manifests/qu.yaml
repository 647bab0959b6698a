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
description: The monitor must outlast what it monitors.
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
# Empty, so that the chart renders the same each time. The first pod fills it, and it stays as long as the volumes.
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
# What must not restart the pods when it changes.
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
  # Only the first three pods can found a cluster, and only together. The last entry finds the others.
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
        description: A channel that is told when checks go down and recover.
        properties:
          spec:
            properties:
              alertmanager:
                description: Options for alertmanager
                properties:
                  tokenSecretRef:
                    description: 'A bearer token. From a Secret of this namespace
                      with the label quptime.io/secret: "true"'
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
                    description: The URL of each replica, with commas between them
                    maxLength: 4096
                    type: string
                  urlSecretRef:
                    description: 'The URL of each replica, with commas between them.
                      From a Secret of this namespace with the label quptime.io/secret:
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
              bodyTemplate:
                description: A Go template for the body
                maxLength: 16384
                type: string
              clusterAlerts:
                description: It is also told when qu itself is in trouble
                type: boolean
              deadman:
                description: Options for deadman
                properties:
                  every:
                    description: 'How often to call it [default: 1m]'
                    maxLength: 32
                    pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                    type: string
                  url:
                    description: The URL to call
                    maxLength: 4096
                    type: string
                  urlSecretRef:
                    description: 'The URL to call. From a Secret of this namespace
                      with the label quptime.io/secret: "true"'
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
                description: Attaches it to every check; as a resource, to those of
                  the namespaces that it serves
                type: boolean
              delay:
                description: 'How long an outage must last before it is told [default:
                  1m for pagerduty, else 0s]'
                maxLength: 32
                pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                type: string
              digestAbove:
                description: 'When more checks than this change together, they share
                  a message; 0 for never [default: 5]'
                maximum: 1000
                minimum: 0
                type: integer
              discord:
                description: Options for discord
                properties:
                  webhookSecretRef:
                    description: 'The webhook''s URL. From a Secret of this namespace
                      with the label quptime.io/secret: "true"'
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
              namespaceSelector:
                description: The other namespaces that it serves; {} for all. Only
                  for an alert in the operator's own namespace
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
                    description: 'An access token. From a Secret of this namespace
                      with the label quptime.io/secret: "true"'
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
                    description: The topic
                    maxLength: 64
                    type: string
                  topicSecretRef:
                    description: 'The topic. From a Secret of this namespace with
                      the label quptime.io/secret: "true"'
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
                    description: 'The server [default: https://ntfy.sh]'
                    maxLength: 2048
                    type: string
                  urlSecretRef:
                    description: 'The server [default: https://ntfy.sh]. From a Secret
                      of this namespace with the label quptime.io/secret: "true"'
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
                    description: 'The key of an Events API v2 integration. From a
                      Secret of this namespace with the label quptime.io/secret: "true"'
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
                    description: 'Where the Events API is [default: https://events.pagerduty.com]'
                    maxLength: 2048
                    type: string
                required:
                - routingKeySecretRef
                type: object
              recoveryDelay:
                description: 'How long a recovery must last before it is told [default:
                  1m for pagerduty, else 0s]'
                maxLength: 32
                pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                type: string
              remindEvery:
                description: 'How often to say that an outage goes on [default: never]'
                maxLength: 32
                pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                type: string
              selector:
                description: Attaches it to the checks with these labels, as in team=db,env!=dev
                maxLength: 1024
                type: string
              slack:
                description: Options for slack
                properties:
                  webhookSecretRef:
                    description: 'The incoming webhook''s URL. From a Secret of this
                      namespace with the label quptime.io/secret: "true"'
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
                    description: The sender
                    maxLength: 512
                    type: string
                  hello:
                    description: 'The name to greet the server with [default: this
                      node''s address]'
                    maxLength: 254
                    type: string
                  host:
                    description: The mail server
                    maxLength: 254
                    type: string
                  passwordSecretRef:
                    description: 'Its password. From a Secret of this namespace with
                      the label quptime.io/secret: "true"'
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
                    description: 'Its port [default: 587]'
                    maximum: 65535
                    minimum: 1
                    type: integer
                  starttls:
                    description: 'Whether to insist on STARTTLS, where the TLS mode
                      is auto [default: true]'
                    type: boolean
                  tls:
                    description: 'With auto, TLS from the start on port 465 alone
                      [default: auto]'
                    enum:
                    - auto
                    - implicit
                    - starttls
                    - none
                    type: string
                  to:
                    description: The recipients
                    items:
                      maxLength: 4096
                      type: string
                    maxItems: 64
                    type: array
                  username:
                    description: The login
                    maxLength: 512
                    type: string
                required:
                - from
                - host
                - to
                type: object
              states:
                description: 'The states that it is told of [default: down and degraded;
                  down alone for pagerduty]'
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
                description: Stops sending, and keeps the alert
                type: boolean
              teams:
                description: Options for teams
                properties:
                  webhookSecretRef:
                    description: 'The URL of the workflow''s webhook. From a Secret
                      of this namespace with the label quptime.io/secret: "true"'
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
                    description: The chat's number, or @name
                    maxLength: 64
                    type: string
                  thread:
                    description: A topic of a forum
                    maximum: 2147483647
                    minimum: 1
                    type: integer
                  tokenSecretRef:
                    description: 'The bot''s token. From a Secret of this namespace
                      with the label quptime.io/secret: "true"'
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
                    description: 'Where the Bot API is [default: https://api.telegram.org]'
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
                    description: The certificates to trust instead of the system's,
                      in PEM
                    maxLength: 262144
                    type: string
                  caSecretRef:
                    description: 'The certificates to trust instead of the system''s,
                      in PEM. From a Secret of this namespace with the label quptime.io/secret:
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
                    description: 'Headers of the request. From a Secret of this namespace
                      with the label quptime.io/secret: "true"'
                    maxProperties: 32
                    type: object
                  headers:
                    additionalProperties:
                      maxLength: 4096
                      type: string
                    description: Headers of the request
                    maxProperties: 32
                    type: object
                  signingKeySecretRef:
                    description: 'The key to sign with, as whsec_ and base64; during
                      a change, two with a space between them. From a Secret of this
                      namespace with the label quptime.io/secret: "true"'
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
                    description: Where to post
                    maxLength: 4096
                    type: string
                  urlSecretRef:
                    description: 'Where to post. From a Secret of this namespace with
                      the label quptime.io/secret: "true"'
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
            type: object
            x-kubernetes-validations:
            - message: 'set exactly one channel: smtp, discord, slack, pagerduty,
                alertmanager, ntfy, telegram, teams, webhook or deadman'
              rule: '[has(self.smtp), has(self.discord), has(self.slack), has(self.pagerduty),
                has(self.alertmanager), has(self.ntfy), has(self.telegram), has(self.teams),
                has(self.webhook), has(self.deadman)].exists_one(set, set)'
          status:
            default:
              observedGeneration: -1
            nullable: true
            properties:
              conditions:
                description: 'Ready: the spec is in force. Delivering: no message
                  is failing. Stalled: the spec cannot work.'
                items:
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
                description: What is wrong with the spec or with delivery.
                type: string
              observedGeneration:
                description: The generation that this status speaks of.
                format: int64
                type: integer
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
        description: A target that every node of qu probes.
        properties:
          spec:
            properties:
              alertRefs:
                description: The alerts to tell besides the default ones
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
                description: Notes that go out with its alerts, such as runbook=URL
                maxProperties: 16
                type: object
              canary:
                description: A node that fails every canary takes itself for blind,
                  and abstains
                type: boolean
              degradedLatency:
                description: Degraded when a probe takes longer than this
                maxLength: 32
                pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                type: string
              dependsOn:
                description: While one of these checks is down, its own alerts are
                  held back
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
                description: 'What the public page calls it [default: its name, without
                  a namespace]'
                maxLength: 120
                type: string
              dns:
                description: Options for dns
                properties:
                  answers:
                    description: All the answers that there must be, and no others
                    items:
                      maxLength: 4096
                      type: string
                    maxItems: 64
                    type: array
                  expect:
                    description: Text that one answer must contain, in any case
                    maxLength: 4096
                    type: string
                  record:
                    description: 'The type of record [default: a]'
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
                    type: string
                  resolver:
                    description: The server to ask, unless the check or the cluster
                      has resolvers
                    maxLength: 260
                    type: string
                type: object
              downWhen:
                description: 'How many of the locations must fail [default: any]'
                enum:
                - any
                - most
                - all
                type: string
              failureThreshold:
                description: 'How many rounds in a row make the verdict worse [default:
                  2]'
                maximum: 100
                minimum: 1
                type: integer
              gracePeriod:
                description: How long a new or resumed check may fail before its first
                  up
                maxLength: 32
                pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                type: string
              grpc:
                description: Options for grpc
                properties:
                  service:
                    description: 'The service to ask about [default: the whole server]'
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
                    description: 'A token for Bearer authentication. From a Secret
                      of this namespace with the label quptime.io/secret: "true"'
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
                    description: The request's body
                    maxLength: 65536
                    type: string
                  bodyLacks:
                    description: Text that the first 1 MiB of the body must not contain
                    maxLength: 4096
                    type: string
                  bodyMatch:
                    description: Text that the first 1 MiB of the body must contain
                    maxLength: 4096
                    type: string
                  bodyRegex:
                    description: A regular expression that the first 1 MiB of the
                      body must match
                    maxLength: 1024
                    type: string
                  bodySecretRef:
                    description: 'The request''s body. From a Secret of this namespace
                      with the label quptime.io/secret: "true"'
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
                  expectHeaders:
                    description: What must hold of the response's headers, as in `Content-Type
                      contains json`
                    items:
                      maxLength: 4096
                      type: string
                    maxItems: 16
                    type: array
                  expectJson:
                    description: What must hold of the body as JSON, as in `$.status
                      == ok`
                    items:
                      maxLength: 4096
                      type: string
                    maxItems: 16
                    type: array
                  expectStatus:
                    description: 'The final status, or several, as in 200,301-302,4xx
                      [default: 200]'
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
                    description: 'Headers of the request, Host too. From a Secret
                      of this namespace with the label quptime.io/secret: "true"'
                    maxProperties: 32
                    type: object
                  headers:
                    additionalProperties:
                      maxLength: 4096
                      type: string
                    description: Headers of the request, Host too
                    maxProperties: 32
                    type: object
                  maxRedirects:
                    description: 'How many redirects to follow; with 0, a redirect
                      is the final answer [default: 9]'
                    maximum: 30
                    minimum: 0
                    type: integer
                  method:
                    description: 'The request''s method [default: GET]'
                    maxLength: 32
                    type: string
                  passwordSecretRef:
                    description: 'Its password. From a Secret of this namespace with
                      the label quptime.io/secret: "true"'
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
                    description: The URL of an HTTP proxy, with its user and password
                      if it needs them
                    maxLength: 2048
                    type: string
                  proxySecretRef:
                    description: 'The URL of an HTTP proxy, with its user and password
                      if it needs them. From a Secret of this namespace with the label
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
                  username:
                    description: The user for Basic authentication
                    maxLength: 512
                    type: string
                  version:
                    description: 'With auto, HTTP/2 if the server offers it over TLS
                      [default: http1]'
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
                    description: 'The percentage of them that may be lost [default:
                      all but one]'
                    maximum: 99
                    minimum: 0
                    type: integer
                type: object
              interval:
                description: 'How often each node probes, or a push job reports [default:
                  30s]'
                maxLength: 32
                pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                type: string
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
                description: Labels, by which checks are selected
                maxProperties: 32
                type: object
              locations:
                description: Probe only from these, each of which votes within itself;
                  the voters are at `cluster`
                items:
                  maxLength: 4096
                  type: string
                maxItems: 16
                type: array
              public:
                description: Shows its state and uptime on the public page
                type: boolean
              push:
                description: Options for push
                properties:
                  grace:
                    description: 'How late the job may be [default: 1m]'
                    maxLength: 32
                    pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                    type: string
                  tokenSecretRef:
                    description: 'The secret part of the URL that the job calls. From
                      a Secret of this namespace with the label quptime.io/secret:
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
                - tokenSecretRef
                type: object
              resolvers:
                description: The DNS servers to ask in turn, as IP or IP:PORT, instead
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
                pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                type: string
              severity:
                description: 'How urgent its outage is [default: critical]'
                enum:
                - critical
                - error
                - warning
                - info
                type: string
              successThreshold:
                description: 'How many rounds in a row make the verdict better [default:
                  2]'
                maximum: 100
                minimum: 1
                type: integer
              suppressAlertRefs:
                description: The alerts never to tell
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
                description: Stops probing, and keeps the check
                type: boolean
              target:
                description: A URL for http; host:port for tcp and grpc; a host for
                  icmp; any of those for tls; a name for dns
                maxLength: 2048
                type: string
              tcp:
                description: Options for tcp
                properties:
                  expect:
                    description: Text that the first 64 KiB of the answer must contain
                    maxLength: 4096
                    type: string
                  send:
                    description: What to send once connected
                    maxLength: 4096
                    type: string
                  sendSecretRef:
                    description: 'What to send once connected. From a Secret of this
                      namespace with the label quptime.io/secret: "true"'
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
                pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                type: string
              tls:
                description: Options for tls
                properties:
                  ca:
                    description: The certificates to trust instead of the system's,
                      in PEM
                    maxLength: 262144
                    type: string
                  caSecretRef:
                    description: 'The certificates to trust instead of the system''s,
                      in PEM. From a Secret of this namespace with the label quptime.io/secret:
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
                  cert:
                    description: A client certificate with its chain, in PEM
                    maxLength: 32768
                    type: string
                  certSecretRef:
                    description: 'A client certificate with its chain, in PEM. From
                      a Secret of this namespace with the label quptime.io/secret:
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
                    description: Degraded when the certificate ends within this many
                      days
                    maximum: 3650
                    minimum: 1
                    type: integer
                  keySecretRef:
                    description: 'Its private key, in PEM. From a Secret of this namespace
                      with the label quptime.io/secret: "true"'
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
                    description: The name to ask for and to verify, if not the target's
                    maxLength: 254
                    type: string
                  starttls:
                    description: The protocol to speak before TLS begins
                    enum:
                    - none
                    - smtp
                    - imap
                    - postgres
                    type: string
                  verify:
                    description: 'Whether to verify the chain and the name [default:
                      true, but false for tls without a CA]'
                    type: boolean
                  warnDays:
                    description: 'Down when the certificate ends within this many
                      days [default: 14 for tls, else never]'
                    maximum: 3650
                    minimum: 1
                    type: integer
                type: object
              type:
                description: How to probe
                enum:
                - http
                - tcp
                - icmp
                - tls
                - dns
                - grpc
                - push
                type: string
            required:
            - type
            type: object
            x-kubernetes-validations:
            - message: push needs push.tokenSecretRef, and every other type a target
              rule: 'self.type == ''push'' ? has(self.push) && !has(self.target) :
                has(self.target)'
            - message: downWhen needs locations
              rule: '!has(self.downWhen) || has(self.locations)'
            - message: an http target starts with http:// or https://
              rule: '!(self.type in [''http'']) || !has(self.target) || self.target.matches(''^(?i)https?://'')'
            - message: the target is host:port
              rule: '!(self.type in [''tcp'', ''grpc'']) || !has(self.target) || self.target.matches(''^[^/]+:[0-9]+$'')'
            - message: the target is a host alone
              rule: '!(self.type in [''icmp'', ''dns'']) || !has(self.target) || !self.target.contains(''/'')'
            - message: 'dns options need type: dns'
              rule: '!has(self.dns) || self.type in ["dns"]'
            - message: 'grpc options need type: grpc'
              rule: '!has(self.grpc) || self.type in ["grpc"]'
            - message: 'http options need type: http or grpc'
              rule: '!has(self.http) || self.type in ["http", "grpc"]'
            - message: 'icmp options need type: icmp'
              rule: '!has(self.icmp) || self.type in ["icmp"]'
            - message: 'push options need type: push'
              rule: '!has(self.push) || self.type in ["push"]'
            - message: 'tcp options need type: tcp or tls'
              rule: '!has(self.tcp) || self.type in ["tcp", "tls"]'
            - message: 'tls options need type: http, tls or grpc'
              rule: '!has(self.tls) || self.type in ["http", "tls", "grpc"]'
          status:
            default:
              observedGeneration: -1
            nullable: true
            properties:
              conditions:
                description: 'Ready: the spec is in force. Up: the verdict. Alerting:
                  someone would be told. Stalled: the spec cannot work.'
                items:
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
                description: What is wrong with the spec, or else the count of the
                  votes.
                type: string
              observedGeneration:
                description: The generation that this status speaks of.
                format: int64
                type: integer
              state:
                description: The verdict.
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
                description: The target that is in force, without its credentials.
                type: string
              votes:
                description: As of the last change of the verdict, or of a vote that
                  lasted.
                items:
                  properties:
                    detail:
                      type: string
                    node:
                      type: string
                    ok:
                      description: Not set if the node could not probe.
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
    - jsonPath: .spec.ends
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
        description: Checks about which nothing is sent for a while, once or in a
          window that recurs.
        properties:
          spec:
            properties:
              all:
                description: Every check; as a resource, those of its namespace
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
                description: Why
                maxLength: 1024
                type: string
              ends:
                description: When it ends
                format: date-time
                maxLength: 64
                type: string
              selector:
                description: And those with these labels, as in team=db,env!=dev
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
                    description: 'The days on which a window opens: mon, sat-sun,
                      or a day of the month [default: every day]'
                    items:
                      maxLength: 4096
                      type: string
                    maxItems: 31
                    type: array
                  from:
                    description: The time at which the window opens, as in 22:00
                    maxLength: 8
                    type: string
                  timeZone:
                    description: 'The zone of those times, as in Europe/Berlin [default:
                      UTC]'
                    maxLength: 64
                    type: string
                  to:
                    description: The time at which it closes, on the next day if need
                      be
                    maxLength: 8
                    type: string
                type: object
            type: object
            x-kubernetes-validations:
            - message: set checkRefs, selector or both, or else all
              rule: (has(self.all) && self.all) != (has(self.checkRefs) || has(self.selector))
            - message: set ends, or a window
              rule: has(self.ends) || has(self.window)
          status:
            default:
              observedGeneration: -1
            nullable: true
            properties:
              conditions:
                description: 'Ready: the spec is in force. Active: its checks are
                  silenced just now. Stalled: the spec cannot work.'
                items:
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
                description: What is wrong with the spec, or else whether it is in
                  force.
                type: string
              observedGeneration:
                description: The generation that this status speaks of.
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
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: quptime-quptime-qu
  labels:
    app.kubernetes.io/name: quptime
    app.kubernetes.io/instance: "qu"
    app.kubernetes.io/version: "0.5.0"
rules:
  # For the zones of the pods, and the labels that shared alerts select by.
  - {apiGroups: [""], resources: [nodes], verbs: [get]}
  - {apiGroups: [""], resources: [namespaces], verbs: [list, watch]}
  - {apiGroups: [quptime.io], resources: [uptimechecks, uptimealerts, uptimesilences], verbs: [list, watch]}
  - {apiGroups: [quptime.io], resources: [uptimechecks/status, uptimealerts/status, uptimesilences/status], verbs: [patch]}
  # By name only. The operator uses none that lacks the label quptime.io/secret.
  - {apiGroups: [""], resources: [secrets], verbs: [get]}
  - {apiGroups: [events.k8s.io], resources: [events], verbs: [create, patch]}
  - {apiGroups: [quptime.io], resources: [uptimechecks], verbs: [create, patch, delete]}
  - {apiGroups: [""], resources: [services], verbs: [list, watch]}
  - {apiGroups: [networking.k8s.io], resources: [ingresses], verbs: [list, watch]}
  - {apiGroups: [gateway.networking.k8s.io], resources: [httproutes], verbs: [list, watch]}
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
  - {apiGroups: [quptime.io], resources: [uptimechecks, uptimealerts, uptimesilences], verbs: [create, update, patch, delete, deletecollection]}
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
  - {apiGroups: [quptime.io], resources: [uptimechecks, uptimealerts, uptimesilences], verbs: [get, list, watch]}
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
  # Pods must find each other in order to become ready.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: quptime
    app.kubernetes.io/instance: "qu"
  ports:
    - {name: peer, port: 9901, targetPort: peer}
    - {name: http, port: 9902, targetPort: http}
---
# Any ready pod, for probe nodes and for people.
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
  # No pod can be ready before the others have started.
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
      annotations:
        kubectl.kubernetes.io/default-container: daemon
    spec:
      serviceAccountName: qu
      automountServiceAccountToken: false
      # A Service called `quptime` would otherwise set variables that look like qu's own.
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
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        # Allows ping without a capability.
        sysctls: [{name: net.ipv4.ping_group_range, value: 65532 65532}]
      # With the usual 5, most outside names would first be tried in each search domain. With 1, `db.shop` would leave.
      dnsConfig:
        options: [{name: ndots, value: "2"}]
      initContainers:
        - name: secret
          image: "localhost/quptime:0.5.0"
          imagePullPolicy: IfNotPresent
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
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
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          args: [serve, --log-format=text, --log-level=info]
          envFrom:
            - configMapRef: {name: qu}
          env:
            - name: QUPTIME_NODE_ID
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: QUPTIME_HOST
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            # The pod's own address, whichever family that is.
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
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          args:
            - operator
            - --log-format=text
            - --log-level=info
            - --statefulset=qu
            - --max-alerts=100
            - --cluster-domain=cluster.local
            - --discovery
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
        # What Kubernetes would mount into every container. The daemon dials what tenants name, and gets no token.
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
      message: "this would stop half or more of qu's voters at once, and lose quorum. Scale down in smaller steps, or first run `kubectl exec -n quptime qu-0 -- qu node remove POD` for each pod that is to go, and then set the chart values replicas and scaleGuard.membersRemoved=true"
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
