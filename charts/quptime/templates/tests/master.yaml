apiVersion: v1
kind: Pod
metadata:
  name: {{ include "qu.name" . }}-test
  namespace: {{ .Release.Namespace | quote }}
  labels:
    app.kubernetes.io/name: quptime-test
    {{- include "qu.noMeshLabels" . | nindent 4 }}
  annotations:
    {{- include "qu.noMeshAnnotations" . | nindent 4 }}
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  enableServiceLinks: false
  {{- with .Values.image.pullSecrets }}
  imagePullSecrets: {{- toYaml . | nindent 4 }}
  {{- end }}
  securityContext: {{- include "qu.podSecurityContext" . | nindent 4 }}
  containers:
    {{- range until (int (max 1 .Values.replicas)) }}
    - name: pod-{{ . }}-has-a-master
      {{- include "qu.container" $ | nindent 6 }}
      args:
        - probe
        - http
        - http://{{ include "qu.name" $ }}-{{ . }}.{{ include "qu.peerDomain" $ }}:9902/metrics
        - --body-match=qu_has_master 1
        {{- with include "qu.metricsToken" $ }}
        - --bearer-token=$(TOKEN)
      env:
        - name: TOKEN
          valueFrom: {secretKeyRef: {{ . }}}
        {{- end }}
    {{- end }}
