{{- if .Values.serviceMonitor.enabled -}}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "qu.metadata" . | nindent 2 }}
    {{- with .Values.serviceMonitor.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  # The headless Service lists every pod, ready or not.
  selector:
    matchLabels:
      {{- include "qu.selector" . | nindent 6 }}
      app.kubernetes.io/component: peers
  endpoints:
    - port: http
      path: /metrics
      interval: {{ .Values.serviceMonitor.interval }}
      {{- with include "qu.metricsToken" . }}
      authorization: {type: Bearer, credentials: {{ . }}}
      {{- end }}
      # The `namespace` of qu_check_info is that of the check, and must not be replaced by that of the pod.
      honorLabels: true
      relabelings:
        # The default `action` is written out, because Argo CD would otherwise report this as out of sync.
        - {action: replace, sourceLabels: [__meta_kubernetes_pod_name], targetLabel: instance}
      {{- if (.Values.metrics).blackbox }}
      # Only the master has these series. Without the pod's name they stay the same when the master changes.
      metricRelabelings:
        - {action: replace, sourceLabels: [__name__], regex: probe_.*, targetLabel: pod, replacement: master}
      {{- end }}
{{- end }}
