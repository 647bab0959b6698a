# The number of voters. Use 3 or 5. Each scale-down must leave a majority running: 5 to 3 works, but 3 to 1 needs
# `scaleGuard.membersRemoved`.
replicas: 3

# The name of the StatefulSet and its Services. Defaults to the release name.
fullnameOverride: ""
# The Kubernetes cluster's DNS domain.
clusterDomain: cluster.local

image:
  # No image is published. Build one from the Dockerfile, and set its repository here.
  repository: localhost/quptime
  # Defaults to the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

clusterSecret:
  # A Secret that holds the cluster secret, of at least 16 bytes, under `key`. If this is empty, the first pod
  # generates a secret, which is kept when the release is uninstalled.
  existingSecret: ""
  key: secret

daemon:
  # The location of these pods, as used in a check's `locations`.
  location: cluster
  # A name shown in every notification. Useful if you run more than one cluster.
  clusterName: ""
  # Where people reach the web app. Notifications link to it, and `web.oidc` needs it.
  externalURL: ""
  # How long a preferred pod must be live before it displaces a working master.
  masterCooldown: 2m
  # How long to wait after the last pod is upgraded before raising the feature level. Once it rises, `helm rollback`
  # no longer works. Defaults to 10m. With "off", only `qu cluster upgrade finalize` raises it.
  autoFinalize: ""
  # Addresses that probes and alerts may not connect to. The defaults are the link-local ranges, and the cloud metadata
  # services that lie outside them.
  denyRanges: [169.254.0.0/16, fe80::/10, fd00:ec2::254/128, 100.100.100.200/32]
  # Export about eight series for each check in /metrics.
  checkMetrics: true
  # Let anyone who can reach the pods read the web app and the API, with every namespace's targets.
  httpOpen: false
  # A Secret that holds a shared token, with which anyone may read all of that. A change takes effect without a restart.
  httpToken:
    existingSecret: ""
    key: token
  resources:
    requests: {cpu: 50m, memory: 96Mi}
  extraEnv: []
  extraVolumeMounts: []

# Probe nodes that share the checks with the voters. They get the daemon's denyRanges, extraEnv and extraVolumeMounts.
workers:
  enabled: false
  # With autoscaling, the lowest number.
  replicas: 3
  # How many nodes probe a check that does not set `probers`. Three vote on a failure, or this many if it is more.
  probers: 1
  resources:
    requests: {cpu: 100m, memory: 128Mi}
  autoscaling:
    enabled: false
    maxReplicas: 20
    # In percent of the requested CPU.
    targetCPUUtilization: 70

# Who may use the web app and the API.
web:
  # Let RBAC decide: whoever may get a namespace's UptimeChecks sees it, and responds there if they may also create
  # UptimeSilences. The operator then needs to create TokenReviews and SubjectAccessReviews.
  kubernetesRBAC: true
  # What the API server puts in front of the names of users and groups from your identity provider, such as "oidc:".
  userPrefix: ""
  groupPrefix: ""
  # Further roles, such as [sre=admin, "shop-team=editor:shop"].
  roleBindings: []
  # The OpenID Connect provider. Its redirect URI is `daemon.externalURL` with /sign-in-callback appended.
  oidc:
    issuer: ""
    clientID: ""
    clientSecret:
      existingSecret: ""
      key: client-secret
    # The defaults are email, groups, and the scopes for those.
    usernameClaim: ""
    groupsClaim: ""
    scopes: []
  # Reverse proxies whose X-Forwarded-For is believed and, if it is set, their user header.
  proxy:
    addresses: []
    userHeader: ""
    groupsHeader: ""
    # What the proxy sends with the user header: as X-Qu-Proxy-Secret, or as the password of basic authentication.
    secret:
      existingSecret: ""
      key: proxy-secret

operator:
  # Watch only these namespaces and the release's own, using Roles instead of cluster-wide access. Empty means all.
  namespaces: []
  # Create checks for annotated Ingresses, HTTPRoutes, Services and CronJobs.
  discovery: true
  # When a check of a Service, an Ingress or an HTTPRoute fails, probe its pods and say which are at fault. The operator
  # then needs to list pods, EndpointSlices and NetworkPolicies.
  diagnosis: true
  # The maximum number of checks in each namespace. 0 means no limit.
  maxChecks: 0
  # The shortest interval that a check may have. Empty means no limit.
  minInterval: ""
  # The maximum number of alerts, and of silences, in each namespace. Every voter stores every alert, so there is
  # always a limit.
  maxAlerts: 100
  resources:
    requests: {cpu: 10m, memory: 64Mi}

log:
  # text or json.
  format: text
  # error, warn, info, debug or trace.
  level: info

# Each pod's volume. These values cannot be changed after installation.
persistence:
  size: 1Gi
  storageClass: ""

crds:
  # Install the CRDs. They are kept on uninstall, because deleting them would delete every check.
  install: true

rbac:
  create: true
  # Add qu's resources to the built-in `view` and `edit` roles.
  aggregate: true

uninstallHook:
  # After `helm uninstall`, run a Job that says in the status of every resource that it is no longer monitored. It needs
  # `rbac.create`.
  enabled: true

priorityClass:
  # Set `create: false` to use the existing class `name`, or no class if `name` is empty.
  create: true
  name: ""
  value: 1000000

scaleGuard:
  # Install an admission policy that rejects a scale-down that would lose quorum, even from `kubectl scale` or GitOps.
  enabled: true
  # Set this to true to allow such a scale-down, after removing the affected members with `qu node remove`.
  membersRemoved: false

# Set this to "POD:CLUSTER_ID" if the majority of the voters is permanently lost. When that pod next starts, it recovers
# the cluster from its own copy.
recover: ""

# Exposes each pod to voters outside Kubernetes. They must be able to reach every pod, and every pod must reach them.
external:
  # One entry for each pod, in order, such as {address: "qu-0.example.com:9901"}. `nodePort` is optional.
  pods: []
  serviceType: LoadBalancer
  annotations: {}

# Serves the status pages, badges and push checks on the Service's `public` port.
public:
  enabled: false
  title: Status
  # The host name of the default page, for the Ingress or the HTTPRoute.
  host: ""
  # The namespaces whose public checks may appear on the default page. Empty means all.
  namespaces: []
  # More hosts to route, for UptimeStatusPages. With a namespace, only its pages can have the host.
  # As in [{host: status.shop.example.com, namespace: shop, tlsSecretName: shop-status}].
  pageHosts: []
  ingress:
    enabled: false
    className: ""
    annotations: {}
    tlsSecretName: ""
  httpRoute:
    # An HTTPRoute is created if this names a Gateway, as in [{name: edge, namespace: gateways}].
    parentRefs: []

networkPolicy:
  enabled: false
  # Who may reach the peer port in addition to qu's own pods, such as probe nodes and outside voters.
  peersFrom: []
  # Who may reach health, metrics and the URLs of push checks. Empty means everyone.
  httpFrom: []

metrics:
  # The labels of checks that `qu_check_info` has, such as [team, tier].
  checkLabels: []
  # Also serve the `probe_*` series of blackbox_exporter, which show each check's target.
  blackbox: false
  # A Secret that holds a token for /metrics. Without one, any pod can read the names of every namespace's checks there.
  # The ServiceMonitor sends it. A change takes effect without a restart.
  token:
    existingSecret: ""
    key: token

# A Prometheus Operator ServiceMonitor that scrapes every pod.
serviceMonitor:
  enabled: false
  labels: {}
  interval: 30s

# A PrometheusRule with alerts for qu's own problems.
prometheusRule:
  enabled: false
  labels: {}

# A ConfigMap with a Grafana dashboard, labelled so that Grafana's sidecar loads it.
grafanaDashboard:
  enabled: false
  labels: {grafana_dashboard: "1"}

serviceMesh:
  # Let Istio, Linkerd, Kuma or Consul add their proxy to the pods. It accepts every TCP connection, so a `tcp` check
  # without `tcp.expect` then always passes.
  join: false

# Leave the user and the groups to OpenShift, as its restricted SCC requires.
openshift: false
# Each key replaces that of the default, which is user and group 65532, and a sysctl that lets that group ping.
podSecurityContext: {}
# Likewise for every container. The default meets the restricted Pod Security Standard, with a read-only root.
securityContext: {}

podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
# By default, pods are spread across hosts and zones where possible.
topologySpreadConstraints: []
extraVolumes: []
