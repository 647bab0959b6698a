{{- $name := include "qu.name" . }}
{{- $wanted := int .Values.replicas }}
{{- $present := lookup "apps/v1" "StatefulSet" .Release.Namespace $name | dig "spec" "replicas" 0 | int }}
{{- if and (gt $wanted 0) (le (mul $wanted 2) $present) (not .Values.scaleGuard.membersRemoved) }}
{{- fail (include "qu.scaleRefusal" .) }}
{{- else if and .Values.scaleGuard.membersRemoved (gt $present 0) (gt $wanted $present) }}
{{- fail "set scaleGuard.membersRemoved back to false, so that the next scale-down is guarded" }}
{{- end -}}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "qu.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "qu.selector" . | nindent 6 }}
{{- if .Values.priorityClass.create }}
---
apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata:
  name: {{ include "qu.priorityClass" . }}
  labels: {{- include "qu.labels" . | nindent 4 }}
value: {{ int .Values.priorityClass.value }}
description: Keeps qu running when the workloads that it monitors are evicted.
{{- end }}
{{- if .Values.scaleGuard.enabled }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ include "qu.globalName" . }}
  labels: {{- include "qu.labels" . | nindent 4 }}
spec:
  failurePolicy: Ignore
  matchConstraints:
    namespaceSelector:
      matchLabels: {kubernetes.io/metadata.name: {{ .Release.Namespace | quote }}}
    resourceRules:
      - apiGroups: [apps]
        apiVersions: [v1]
        operations: [UPDATE]
        resources: [statefulsets, statefulsets/scale]
        resourceNames: [{{ $name }}]
  variables:
    - {name: wanted, expression: "object.spec.?replicas.orValue(0)"}
    - {name: present, expression: "oldObject.spec.?replicas.orValue(0)"}
  validations:
    - expression: >-
        variables.wanted == 0 || variables.wanted * 2 > variables.present
        || 'quptime.io/members-removed' in object.metadata.?annotations.orValue({})
      message: {{ include "qu.scaleRefusal" . | quote }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ include "qu.globalName" . }}
  labels: {{- include "qu.labels" . | nindent 4 }}
spec:
  policyName: {{ include "qu.globalName" . }}
  validationActions: [Deny]
{{- end }}
