{{- define "qu.name" -}}
{{ .Values.fullnameOverride | default .Release.Name | trunc 46 | trimSuffix "-" }}
{{- end }}

{{/* The name of cluster-scoped objects. It includes the namespace, to keep releases apart. */}}
{{- define "qu.globalName" -}}
quptime-{{ .Release.Namespace }}-{{ include "qu.name" . }}
{{- end }}

{{/* The selector labels. They omit the version, because an upgrade cannot change a selector or a volume claim template. */}}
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

{{/* The headless Service's domain. The trailing dot stops the resolver from trying search domains. */}}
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
this would stop half or more of qu's voters at once, so the cluster would lose quorum. Scale down in smaller steps, or first run `kubectl exec -n {{ .Release.Namespace }} {{ include "qu.name" . }}-0 -- qu node remove POD` for each pod that you are removing, and then set the chart values replicas and scaleGuard.membersRemoved=true
{{- end }}
