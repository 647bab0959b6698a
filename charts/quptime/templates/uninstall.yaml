{{- if dig "enabled" true (.Values.uninstallHook | default dict) }}
{{- $name := printf "%s-uninstall" (include "qu.name" .) }}
{{- $global := printf "%s-uninstall" (include "qu.globalName" .) }}
{{- $hook := dict "helm.sh/hook" "post-delete" "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded,hook-failed" }}
{{- $rules := "- {apiGroups: [quptime.io], resources: [uptimechecks, uptimealerts, uptimesilences, uptimestatuspages], verbs: [list]}\n- {apiGroups: [quptime.io], resources: [uptimechecks/status, uptimealerts/status, uptimesilences/status, uptimestatuspages/status], verbs: [patch]}" }}
{{- if .Values.rbac.create }}
# The resources outlive the release, and their statuses would say "Up" for ever. This Job marks them as not monitored.
# By then the release's own permissions are gone, so it brings its own, which are removed when it ends.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  annotations: {{- toYaml $hook | nindent 4 }}
{{- $grant := dict "root" . "account" $name "annotations" $hook }}
{{- $own := printf "- {apiGroups: [apps], resources: [statefulsets], resourceNames: [%s], verbs: [get]}" (include "qu.name" .) }}
{{- include "qu.grant" (merge (dict "name" $name "namespace" .Release.Namespace "rules" $own) $grant) }}
{{- with .Values.operator.namespaces }}
{{- range append . $.Release.Namespace | uniq }}
{{- include "qu.grant" (merge (dict "name" $global "namespace" . "rules" $rules) $grant) }}
{{- end }}
{{- else }}
{{- include "qu.grant" (merge (dict "name" $global "rules" $rules) $grant) }}
{{- end }}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  annotations:
    {{- toYaml $hook | nindent 4 }}
    helm.sh/hook-weight: "1"
spec:
  backoffLimit: 2
  activeDeadlineSeconds: 240
  template:
    metadata:
      labels:
        app.kubernetes.io/name: quptime-uninstall
        {{- include "qu.noMeshLabels" . | nindent 8 }}
      annotations: {{- include "qu.noMeshAnnotations" . | nindent 8 }}
    spec:
      serviceAccountName: {{ $name }}
      restartPolicy: Never
      enableServiceLinks: false
      {{- include "qu.placement" (dict "root" . "keys" (list "nodeSelector" "tolerations")) | nindent 6 }}
      securityContext: {{- include "qu.podSecurityContext" . | nindent 8 }}
      containers:
        - name: mark-stopped
          {{- include "qu.container" . | nindent 10 }}
          args:
            - operator
            - --statefulset={{ include "qu.name" . }}
            {{- with .Values.operator.namespaces }}
            - --namespace={{ append . $.Release.Namespace | uniq | join "," }}
            {{- end }}
            - mark-stopped
          resources: {{- toYaml .Values.operator.resources | nindent 12 }}
{{- end }}
{{- end }}
