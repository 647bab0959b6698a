{{- $name := include "qu.name" . }}
{{- with .Values.external.pods }}
{{- if lt (len .) (int $.Values.replicas) }}
{{- fail "external.pods needs an entry for each replica" }}
{{- end -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}-addresses
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- include "qu.labels" $ | nindent 4 }}
data:
  {{- range $ordinal, $pod := . }}
  {{ $name }}-{{ $ordinal }}: {{ quote $pod.address }}
  {{- end }}
{{- range $ordinal, $pod := . }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-{{ $ordinal }}-external
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- include "qu.labels" $ | nindent 4 }}
  {{- with $.Values.external.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ $.Values.external.serviceType }}
  publishNotReadyAddresses: true
  selector:
    statefulset.kubernetes.io/pod-name: {{ $name }}-{{ $ordinal }}
  ports:
    - name: peer
      port: {{ splitList ":" $pod.address | last }}
      targetPort: peer
      {{- with $pod.nodePort }}
      nodePort: {{ int . }}
      {{- end }}
{{- end }}
{{- end }}
