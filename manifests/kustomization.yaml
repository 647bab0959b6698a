# The chart with its default values, for `kubectl apply -k`. Set your image in `newName` below.
# The namespace is part of the pods' addresses, so use `helm template` to install into a different one.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - namespace.yaml
  - qu.yaml
images:
  - name: localhost/quptime
    newName: localhost/quptime
