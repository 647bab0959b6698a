# For Argo CD or Flux. Make the Secret with your own secret tooling, with 32 random bytes or so under `secret`.
# The pods then need no init container, and no right to write a Secret.
clusterSecret:
  existingSecret: qu-cluster-secret
image:
  repository: registry.example.com/quptime
operator:
  namespaces: [shop, bank]
  maxChecks: 200
  minInterval: 10s
networkPolicy:
  enabled: true
