# Use 3 or 5. One step down must leave a majority: 5 to 3 works, and 3 to 1 needs `scaleGuard.membersRemoved`.
replicas: 3

# The name of the StatefulSet and its Services; the release's if empty.
fullnameOverride: ""
clusterDomain: cluster.local

image:
  # No image is published. Build one from the Dockerfile, and name it here.
  repository: localhost/quptime
  # The chart's appVersion if empty.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

clusterSecret:
  # A Secret with 16 bytes or more under `key`. If empty, the first pod generates one, which outlives the release.
  existingSecret: ""
  key: secret

daemon:
  # What checks that name locations call these pods.
  location: cluster
  # Named in every message, for people who run more than one cluster.
  clusterName: ""
  # Where messages link to, with `?check=NAME` added.
  externalURL: ""
  masterCooldown: 2m
  # How long after the last pod is upgraded the feature level rises, which rules out `helm rollback`; 10m if empty.
  # With "off", only `qu cluster upgrade finalize` raises it.
  autoFinalize: ""
  # Probes and alerts may not reach these. The defaults are link-local, and the cloud metadata services beyond it.
  denyRanges: [169.254.0.0/16, fe80::/10, fd00:ec2::254/128, 100.100.100.200/32]
  # Series for each check in /metrics, about seven of them.
  checkMetrics: true
  # Shows the operator's pages and the API, with every namespace's targets, to all who reach the pods.
  httpOpen: false
  # A Secret with the token for those. Without either, other pods see only health and metrics, and can push.
  httpToken:
    existingSecret: ""
    key: token
  resources:
    requests: {cpu: 50m, memory: 96Mi}
  extraEnv: []
  extraVolumeMounts: []

operator:
  # Watch only these namespaces, and the release's, with Roles in place of a ClusterRole. Empty for all.
  namespaces: []
  # Make checks for annotated Ingresses, HTTPRoutes and Services.
  discovery: true
  # Limits for each namespace; 0 and "" for none.
  maxChecks: 0
  minInterval: ""
  # Every voter holds every alert, so there is always a limit on those.
  maxAlerts: 100
  resources:
    requests: {cpu: 10m, memory: 64Mi}

log:
  format: text
  level: info

# These cannot be changed after the install.
persistence:
  size: 1Gi
  storageClass: ""

crds:
  # They are kept on uninstall, since deleting them would delete every check.
  install: true

rbac:
  create: true
  # Lets those who may view or edit a namespace do so with its checks and alerts.
  aggregate: true

priorityClass:
  # Set `create: false` to use an existing class by `name`, or none.
  create: true
  name: ""
  value: 1000000

scaleGuard:
  # An admission policy that refuses a scale-down which would lose quorum, also by `kubectl scale` or GitOps.
  enabled: true
  # Says that the members which are to go have been removed with `qu node remove`.
  membersRemoved: false

# "POD:CLUSTER_ID": when that pod next starts, it recovers that cluster, whose majority is lost for good.
recover: ""

# For voters outside Kubernetes, which must reach each pod and be reached by it.
external:
  # One entry for each pod, in order, such as {address: "qu-0.example.com:9901"}; `nodePort` is optional.
  pods: []
  serviceType: LoadBalancer
  annotations: {}

# The status page, badges and push checks, on the port `public` of the Service.
public:
  enabled: false
  title: Status
  # The name under which the Ingress or the HTTPRoute publishes it.
  host: ""
  ingress:
    enabled: false
    className: ""
    annotations: {}
    tlsSecretName: ""
  httpRoute:
    # An HTTPRoute is made if this names a Gateway, as in [{name: edge, namespace: gateways}].
    parentRefs: []

networkPolicy:
  enabled: false
  # Who may reach the peer port besides these pods: probe nodes, and outside voters.
  peersFrom: []
  # Who may reach health, metrics and the URLs of push checks; everyone if empty.
  httpFrom: []

serviceMonitor:
  enabled: false
  labels: {}
  interval: 30s

prometheusRule:
  enabled: false
  labels: {}

# A ConfigMap for Grafana's sidecar to find.
grafanaDashboard:
  enabled: false
  labels: {grafana_dashboard: "1"}

podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
# If empty, pods are spread over hosts and zones as far as there are any.
topologySpreadConstraints: []
extraVolumes: []
