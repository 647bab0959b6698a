{{- define "qu.name" -}}
{{ .Values.fullnameOverride | default .Release.Name | trunc 46 | trimSuffix "-" }}
{{- end }}

{{/* For objects that have no namespace. */}}
{{- define "qu.globalName" -}}
quptime-{{ .Release.Namespace }}-{{ include "qu.name" . }}
{{- end }}

{{/* No version, since an upgrade can change neither a selector nor a volume claim template. */}}
{{- define "qu.selector" -}}
app.kubernetes.io/name: quptime
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "qu.labels" -}}
{{ include "qu.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
{{- end }}

{{- define "qu.metadata" -}}
name: {{ include "qu.name" . }}
namespace: {{ .Release.Namespace | quote }}
labels: {{- include "qu.labels" . | nindent 2 }}
{{- end }}

{{/* With the final dot, so that no search domain is tried. */}}
{{- define "qu.peerDomain" -}}
{{ include "qu.name" . }}-peers.{{ .Release.Namespace }}.svc.{{ .Values.clusterDomain }}.
{{- end }}

{{- define "qu.priorityClass" -}}
{{ .Values.priorityClass.name | default (ternary (include "qu.globalName" .) "" .Values.priorityClass.create) }}
{{- end }}

{{- define "qu.container" -}}
image: "{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
imagePullPolicy: {{ .Values.image.pullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
securityContext:
  runAsNonRoot: true
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
  seccompProfile: {type: RuntimeDefault}
{{- end }}

{{- define "qu.scaleRefusal" -}}
this would stop half or more of qu's voters at once, and lose quorum. Scale down in smaller steps, or first run `kubectl exec -n {{ .Release.Namespace }} {{ include "qu.name" . }}-0 -- qu node remove POD` for each pod that is to go, and then set the chart values replicas and scaleGuard.membersRemoved=true
{{- end }}
