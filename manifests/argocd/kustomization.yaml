# Add this component to your Argo CD kustomization, or paste health.lua into argocd-cm under these keys.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
configMapGenerator:
  - name: argocd-cm
    behavior: merge
    files:
      - resource.customizations.health.quptime.io_UptimeCheck=health.lua
      - resource.customizations.health.quptime.io_UptimeAlert=health.lua
      - resource.customizations.health.quptime.io_UptimeSilence=health.lua
      - resource.customizations.health.quptime.io_UptimeStatusPage=health.lua
