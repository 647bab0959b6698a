{{- $name := include "qu.name" . }}
{{- $domain := include "qu.peerDomain" . -}}
# What must not restart the pods when it changes.
apiVersion: v1
kind: ConfigMap
metadata: {{- include "qu.metadata" . | nindent 2 }}
data:
  # Only the first three pods can found a cluster, and only together. The last entry finds the others.
  QUPTIME_JOIN: "{{ range until (int (min 3 (max 1 .Values.replicas))) }}{{ $name }}-{{ . }}.{{ $domain }}:9901,{{ end }}dns://{{ $domain }}:9901"
  QUPTIME_RECOVER: {{ quote .Values.recover }}
{{- if not .Values.clusterSecret.existingSecret }}
---
# Empty, so that the chart renders the same each time. The first pod fills it, and it stays as long as the volumes.
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}-cluster-secret
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "qu.labels" . | nindent 4 }}
  annotations:
    helm.sh/resource-policy: keep
{{- end }}
