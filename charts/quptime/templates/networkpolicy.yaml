{{- if .Values.networkPolicy.enabled -}}
# Egress is not restricted, because a blocked probe would look like an outage.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "qu.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "qu.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: peer, protocol: TCP}]
      from:
        - podSelector:
            matchLabels: {{- include "qu.selector" . | nindent 14 }}
        {{- if (.Values.workers).enabled }}
        - podSelector:
            matchLabels: {{- include "qu.workerSelector" . | nindent 14 }}
        {{- end }}
        {{- with .Values.networkPolicy.peersFrom }}{{ toYaml . | nindent 8 }}{{ end }}
    # Istio in ambient mode carries every connection to a pod over this port. Otherwise nothing listens on it.
    - ports: [{port: 15008, protocol: TCP}]
    {{- if .Values.public.enabled }}
    - ports: [{port: public, protocol: TCP}]
    {{- end }}
    - ports: [{port: http, protocol: TCP}]
      {{- with .Values.networkPolicy.httpFrom }}
      from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: quptime-test}
        {{- toYaml . | nindent 8 }}
      {{- end }}
{{- end }}
