# Values for Argo CD or Flux. Create the Secret with your own tooling, with about 32 random bytes under the key `secret`.
# The pods then need neither an init container nor permission to write a Secret.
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
