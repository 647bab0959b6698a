{{- $name := include "qu.name" . }}
{{- $domain := include "qu.peerDomain" . -}}
# These settings are in a ConfigMap so that changing them does not restart the pods.
apiVersion: v1
kind: ConfigMap
metadata: {{- include "qu.metadata" . | nindent 2 }}
data:
  # Only the first three pods can create a cluster, and only together. The dns:// entry finds any other members.
  QUPTIME_JOIN: "{{ range until (int (min 3 (max 1 .Values.replicas))) }}{{ $name }}-{{ . }}.{{ $domain }}:9901,{{ end }}dns://{{ $domain }}:9901"
  QUPTIME_RECOVER: {{ quote .Values.recover }}
{{- if not .Values.clusterSecret.existingSecret }}
---
# Empty, so that the chart always renders the same. The first pod fills it in. Like the volumes, it is kept on uninstall.
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}-cluster-secret
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "qu.labels" . | nindent 4 }}
  annotations:
    helm.sh/resource-policy: keep
{{- end }}
