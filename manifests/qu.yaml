# Generated from charts/quptime by manifests/generate.
---
apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata:
  name: quptime-quptime-qu
  labels:
    app.kubernetes.io/name: quptime
    app.kubernetes.io/instance: "qu"
    app.kubernetes.io/version: "0.4.0"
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
    app.kubernetes.io/version: "0.4.0"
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
    app.kubernetes.io/version: "0.4.0"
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
    app.kubernetes.io/version: "0.4.0"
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
    app.kubernetes.io/version: "0.4.0"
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
            description: A channel that is told when checks go down and recover.
            properties:
              bodyTemplate:
                description: A Go template for the body.
                maxLength: 16384
                nullable: true
                type: string
              default:
                default: false
                description: Attaches it to every check of the namespaces that it
                  serves.
                type: boolean
              discord:
                description: Posts to a Discord webhook.
                nullable: true
                properties:
                  webhookSecretRef:
                    description: Holds the webhook's URL.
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
                  for an alert in the operator's own namespace.
                nullable: true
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
                      type: string
                    maxProperties: 32
                    type: object
                type: object
              smtp:
                description: Sends mail.
                nullable: true
                properties:
                  from:
                    description: The sender.
                    maxLength: 512
                    minLength: 1
                    type: string
                  host:
                    description: The mail server.
                    maxLength: 254
                    minLength: 1
                    type: string
                  passwordSecretRef:
                    description: Holds the login's password.
                    nullable: true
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
                    description: 587 if not set. Port 465 means TLS from the start.
                    format: int32
                    maximum: 65535
                    minimum: 1
                    nullable: true
                    type: integer
                  starttls:
                    description: Whether to insist on STARTTLS; true if not set.
                    nullable: true
                    type: boolean
                  to:
                    description: The recipients.
                    items:
                      maxLength: 512
                      minLength: 1
                      type: string
                    maxItems: 64
                    minItems: 1
                    type: array
                  username:
                    description: The login.
                    maxLength: 512
                    nullable: true
                    type: string
                required:
                - from
                - host
                - to
                type: object
              subjectTemplate:
                description: A Go template for the subject.
                maxLength: 16384
                nullable: true
                type: string
              suspend:
                default: false
                description: Stops sending, and keeps the alert.
                type: boolean
            type: object
            x-kubernetes-validations:
            - message: set exactly one of discord and smtp
              rule: has(self.discord) != has(self.smtp)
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
    - jsonPath: .spec.target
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
            description: A target that every node of qu probes.
            properties:
              alertRefs:
                description: The UptimeAlerts to tell, besides the default ones.
                items:
                  properties:
                    name:
                      description: The name of an UptimeAlert.
                      maxLength: 253
                      pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                      type: string
                    namespace:
                      description: The operator's own namespace, for an alert that
                        is shared from there.
                      maxLength: 63
                      nullable: true
                      pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                      type: string
                  required:
                  - name
                  type: object
                maxItems: 32
                type: array
              downWhen:
                description: How many of the locations must fail; any if not set.
                enum:
                - any
                - most
                - all
                - null
                nullable: true
                type: string
              gracePeriod:
                description: How long a new or resumed check may fail before its first
                  Up.
                maxLength: 32
                nullable: true
                pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                type: string
              http:
                description: Options of the type http.
                nullable: true
                properties:
                  bodyMatch:
                    description: Text that the first 1 MiB of the body must contain.
                    maxLength: 4096
                    nullable: true
                    type: string
                  expectStatus:
                    description: The status after any redirects; 200 if not set.
                    format: int32
                    maximum: 599
                    minimum: 200
                    nullable: true
                    type: integer
                type: object
              interval:
                description: How often each node probes; 30s if not set.
                maxLength: 32
                nullable: true
                pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                type: string
              locations:
                description: Probe only from these, each of which votes within itself.
                  The pods of qu are `cluster`.
                items:
                  maxLength: 127
                  pattern: ^[-.a-z0-9]+(/[-.a-z0-9]+)?$
                  type: string
                maxItems: 16
                type: array
                x-kubernetes-list-type: set
              suspend:
                default: false
                description: Stops probing, and keeps the check.
                type: boolean
              target:
                description: A URL for http, host:port for tcp, a host for icmp.
                maxLength: 2048
                minLength: 1
                type: string
              timeout:
                description: How long a whole probe may take; 10s if not set.
                maxLength: 32
                nullable: true
                pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                type: string
              type:
                description: How to probe.
                enum:
                - http
                - tcp
                - icmp
                type: string
            required:
            - target
            - type
            type: object
            x-kubernetes-validations:
            - message: downWhen needs locations
              rule: '!has(self.downWhen) || has(self.locations)'
            - message: 'http options need type: http'
              rule: '!has(self.http) || self.type == ''http'''
            - message: an http target starts with http:// or https://
              rule: self.type != 'http' || self.target.matches('^(?i)https?://')
            - message: a tcp target is host:port
              rule: self.type != 'tcp' || self.target.matches('^[^/]+:[0-9]+$')
            - message: an icmp target is a host alone
              rule: self.type != 'icmp' || !self.target.contains('/')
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
                - Down
                - Unknown
                - Suspended
                - null
                nullable: true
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
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: quptime-quptime-qu
  labels:
    app.kubernetes.io/name: quptime
    app.kubernetes.io/instance: "qu"
    app.kubernetes.io/version: "0.4.0"
rules:
  # For the zones of the pods, and the labels that shared alerts select by.
  - {apiGroups: [""], resources: [nodes], verbs: [get]}
  - {apiGroups: [""], resources: [namespaces], verbs: [list, watch]}
  - {apiGroups: [quptime.io], resources: [uptimechecks, uptimealerts], verbs: [list, watch]}
  - {apiGroups: [quptime.io], resources: [uptimechecks/status, uptimealerts/status], verbs: [patch]}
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
    app.kubernetes.io/version: "0.4.0"
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - {apiGroups: [quptime.io], resources: [uptimechecks, uptimealerts], verbs: [create, update, patch, delete, deletecollection]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: quptime-quptime-qu-view
  labels:
    app.kubernetes.io/name: quptime
    app.kubernetes.io/instance: "qu"
    app.kubernetes.io/version: "0.4.0"
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - {apiGroups: [quptime.io], resources: [uptimechecks, uptimealerts], verbs: [get, list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: quptime-quptime-qu
  labels:
    app.kubernetes.io/name: quptime
    app.kubernetes.io/instance: "qu"
    app.kubernetes.io/version: "0.4.0"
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
    app.kubernetes.io/version: "0.4.0"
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
    app.kubernetes.io/version: "0.4.0"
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
    app.kubernetes.io/version: "0.4.0"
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
    app.kubernetes.io/version: "0.4.0"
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
    app.kubernetes.io/version: "0.4.0"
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
        app.kubernetes.io/version: "0.4.0"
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
          image: "localhost/quptime:0.4.0"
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
          image: "localhost/quptime:0.4.0"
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
          image: "localhost/quptime:0.4.0"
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
    app.kubernetes.io/version: "0.4.0"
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
    app.kubernetes.io/version: "0.4.0"
spec:
  policyName: quptime-quptime-qu
  validationActions: [Deny]
