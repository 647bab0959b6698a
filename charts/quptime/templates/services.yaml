{{- $name := include "qu.name" . -}}
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-peers
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "qu.labels" . | nindent 4 }}
    app.kubernetes.io/component: peers
spec:
  clusterIP: None
  # Pods must find each other before they can become ready.
  publishNotReadyAddresses: true
  selector: {{- include "qu.selector" . | nindent 4 }}
  ports:
    - {name: peer, port: 9901, targetPort: peer}
    - {name: http, port: 9902, targetPort: http}
---
# Leads to any ready pod. Probe nodes and users connect here.
apiVersion: v1
kind: Service
metadata: {{- include "qu.metadata" . | nindent 2 }}
spec:
  selector: {{- include "qu.selector" . | nindent 4 }}
  ports:
    - {name: peer, port: 9901, targetPort: peer}
    - {name: http, port: 9902, targetPort: http}
    {{- if .Values.public.enabled }}
    - {name: public, port: 9903, targetPort: public}
    {{- end }}
