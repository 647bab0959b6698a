{{- $public := .Values.public }}
{{- $hosts := $public.pageHosts | default list }}
{{- with $public.host }}
{{- $hosts = prepend $hosts (dict "host" . "tlsSecretName" $public.ingress.tlsSecretName) }}
{{- end }}
{{- if and (or $public.ingress.enabled $public.httpRoute.parentRefs) (not (and $public.enabled $hosts)) }}
{{- fail "an Ingress or HTTPRoute needs public.enabled=true and public.host or public.pageHosts" }}
{{- end }}
{{- if $public.ingress.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "qu.metadata" . | nindent 2 }}
  {{- with $public.ingress.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- with $public.ingress.className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- $tls := list }}
  {{- range $hosts }}
  {{- if .tlsSecretName }}
  {{- $tls = append $tls (dict "hosts" (list .host) "secretName" .tlsSecretName) }}
  {{- end }}
  {{- end }}
  {{- with $tls }}
  tls: {{ toJson . }}
  {{- end }}
  rules:
    {{- range $hosts }}
    - host: {{ quote .host }}
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service: {name: {{ include "qu.name" $ }}, port: {name: public}}
    {{- end }}
{{- end }}
{{- with $public.httpRoute.parentRefs }}
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {{- include "qu.metadata" $ | nindent 2 }}
spec:
  # Default values are written out, because Argo CD would otherwise report the route as out of sync.
  parentRefs:
    {{- range . }}
    - {{ include "qu.override" (list (dict "group" "gateway.networking.k8s.io" "kind" "Gateway") .) | indent 6 | trim }}
    {{- end }}
  hostnames:
    {{- range $hosts }}
    - {{ quote .host }}
    {{- end }}
  rules:
    - matches: [{path: {type: PathPrefix, value: /}}]
      backendRefs: [{group: "", kind: Service, name: {{ include "qu.name" $ }}, port: 9903, weight: 1}]
{{- end }}
