{{- define "qu.tenantRules" -}}
- {apiGroups: [quptime.io], resources: [uptimechecks, uptimealerts, uptimesilences, uptimestatuspages], verbs: [list, watch]}
- {apiGroups: [quptime.io], resources: [uptimechecks/status, uptimealerts/status, uptimesilences/status, uptimestatuspages/status], verbs: [patch]}
# Secrets can be read by name, but not listed. The operator only uses those with the label quptime.io/secret.
- {apiGroups: [""], resources: [secrets], verbs: [get]}
- {apiGroups: [events.k8s.io], resources: [events], verbs: [create]}
{{- if .Values.operator.discovery }}
- {apiGroups: [quptime.io], resources: [uptimechecks], verbs: [create, patch, delete]}
- {apiGroups: [""], resources: [services], verbs: [list, watch]}
- {apiGroups: [networking.k8s.io], resources: [ingresses], verbs: [list, watch]}
- {apiGroups: [gateway.networking.k8s.io], resources: [httproutes], verbs: [list, watch]}
- {apiGroups: [batch], resources: [cronjobs, jobs], verbs: [list, watch]}
- {apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [list, watch]}
{{- end }}
{{- if include "qu.diagnoses" . }}
# These are read only in the namespace of a check that fails.
- {apiGroups: [""], resources: [services], verbs: [get]}
- {apiGroups: [""], resources: [pods], verbs: [list]}
- {apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [list]}
- {apiGroups: [networking.k8s.io], resources: [ingresses, networkpolicies], verbs: [list]}
- {apiGroups: [gateway.networking.k8s.io], resources: [httproutes], verbs: [list]}
{{- end }}
{{- end }}

{{/* A Role bound to a ServiceAccount, by default that of the pods, or a ClusterRole if the namespace is empty. */}}
{{- define "qu.grant" }}
{{- $kind := ternary "ClusterRole" "Role" (empty .namespace) }}
{{- range $suffix := list "" "Binding" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}{{ $suffix }}
metadata:
  name: {{ $.name }}
  {{- with $.namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- include "qu.labels" $.root | nindent 4 }}
  {{- with $.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
{{- if $suffix }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ $.name }}}
subjects: [{kind: ServiceAccount, name: {{ $.account | default (include "qu.name" $.root) }}, namespace: {{ quote $.root.Release.Namespace }}}]
{{- else }}
rules: {{- $.rules | trim | nindent 2 }}
{{- end }}
{{- end }}
{{- end }}

{{- define "qu.ownRules" -}}
- {apiGroups: [apps], resources: [statefulsets], resourceNames: [{{ include "qu.name" . }}], verbs: [get]}
{{- if not .Values.clusterSecret.existingSecret }}
- {apiGroups: [""], resources: [secrets], resourceNames: [{{ include "qu.name" . }}-cluster-secret], verbs: [get, update]}
{{- end }}
{{- if (.Values.workers).enabled }}
- {apiGroups: [""], resources: [secrets], resourceNames: [{{ include "qu.name" . }}-workers], verbs: [get, update]}
{{- end }}
{{- end }}

{{- define "qu.clusterRules" -}}
# Nodes give the pods' zones. Namespaces give the labels that shared alerts select.
- {apiGroups: [""], resources: [nodes], verbs: [get]}
{{- with .Values.operator.namespaces }}
- {apiGroups: [""], resources: [namespaces], resourceNames: {{ append . $.Release.Namespace | uniq | toJson }}, verbs: [list, watch]}
{{- else }}
- {apiGroups: [""], resources: [namespaces], verbs: [list, watch]}
{{ include "qu.tenantRules" . }}
{{- end }}
{{- if include "qu.usesRBAC" . }}
# These tell the operator who is calling the web app, and what they may do.
- {apiGroups: [authentication.k8s.io], resources: [tokenreviews], verbs: [create]}
- {apiGroups: [authorization.k8s.io], resources: [subjectaccessreviews], verbs: [create]}
{{- end }}
{{- end -}}

apiVersion: v1
kind: ServiceAccount
metadata: {{- include "qu.metadata" . | nindent 2 }}
automountServiceAccountToken: false
{{- if .Values.rbac.create }}
{{- $global := include "qu.globalName" . }}
{{- include "qu.grant" (dict "root" . "name" (include "qu.name" .) "namespace" .Release.Namespace "rules" (include "qu.ownRules" .)) }}
{{- include "qu.grant" (dict "root" . "name" $global "namespace" "" "rules" (include "qu.clusterRules" .)) }}
{{- with .Values.operator.namespaces }}
{{- range append . $.Release.Namespace | uniq }}
{{- include "qu.grant" (dict "root" $ "name" $global "namespace" . "rules" (include "qu.tenantRules" $)) }}
{{- end }}
{{- end }}
{{- if .Values.rbac.aggregate }}
{{- range $role, $verbs := dict "view" "get, list, watch" "edit" "create, update, patch, delete, deletecollection" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $global }}-{{ $role }}
  labels:
    {{- include "qu.labels" $ | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-{{ $role }}: "true"
rules:
  - {apiGroups: [quptime.io], resources: [uptimechecks, uptimealerts, uptimesilences, uptimestatuspages], verbs: [{{ $verbs }}]}
{{- end }}
{{- end }}
{{- end }}
