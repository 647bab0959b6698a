# The chart's defaults, for `kubectl apply -k`. Name your image below. The namespace is part of the pods' addresses,
# so for another one, use `helm template`.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - namespace.yaml
  - qu.yaml
images:
  - name: localhost/quptime
    newName: localhost/quptime
