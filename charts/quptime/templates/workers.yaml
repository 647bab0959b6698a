{{- if (.Values.workers).enabled }}
{{- $name := print (include "qu.name" .) "-workers" }}
{{- $workers := .Values.workers -}}
# Empty, so that the chart always renders the same. The operator fills it in, and the workers start once it has.
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "qu.labels" . | nindent 4 }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "qu.labels" . | nindent 4 }}
spec:
  {{- if not $workers.autoscaling.enabled }}
  replicas: {{ $workers.replicas }}
  {{- end }}
  selector:
    matchLabels: {{- include "qu.workerSelector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "qu.workerSelector" . | nindent 8 }}
        {{- with include "qu.podLabels" . }}{{ . | nindent 8 }}{{ end }}
      {{- with include "qu.podAnnotations" . }}
      annotations: {{- . | nindent 8 }}
      {{- end }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      {{- with include "qu.placement" (dict "root" . "keys" (list "nodeSelector" "tolerations")) }}{{ . | nindent 6 }}{{ end }}
      topologySpreadConstraints:
        {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "qu.workerSelector" $ | nindent 14 }}
        {{- end }}
      securityContext: {{- include "qu.podSecurityContext" . | nindent 8 }}
      # As for the voters, so that a name means the same whichever node probes it.
      dnsConfig:
        options: [{name: ndots, value: "2"}]
      containers:
        - name: worker
          {{- include "qu.container" . | nindent 10 }}
          args: [serve, --role=probe, --log-format={{ .Values.log.format }}, --log-level={{ .Values.log.level }}]
          env:
            - name: QUPTIME_NODE_ID
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            # Empty unless Kubernetes copies this label of the node to its pods.
            - name: QUPTIME_ZONE
              valueFrom: {fieldRef: {fieldPath: "metadata.labels['topology.kubernetes.io/zone']"}}
            - name: QUPTIME_PROBE_CREDENTIAL
              valueFrom: {secretKeyRef: {name: {{ $name }}, key: credential}}
            - {name: QUPTIME_JOIN, value: "dns://{{ include "qu.peerDomain" . }}:9901"}
            - {name: QUPTIME_HTTP_ADDR, value: ":9902"}
            - {name: QUPTIME_DENY_RANGES, value: {{ join "," .Values.daemon.denyRanges | quote }}}
            {{- with .Values.daemon.extraEnv }}{{ toYaml . | nindent 12 }}{{ end }}
          ports:
            - {name: http, containerPort: 9902}
          # A worker stays ready while the voters are down. One whose credential is refused restarts, to read the new one.
          livenessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
          resources: {{- toYaml $workers.resources | nindent 12 }}
          {{- with .Values.daemon.extraVolumeMounts }}
          volumeMounts: {{- toYaml . | nindent 12 }}
          {{- end }}
      {{- with .Values.extraVolumes }}
      volumes: {{- toYaml . | nindent 8 }}
      {{- end }}
{{- if $workers.autoscaling.enabled }}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "qu.labels" . | nindent 4 }}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: {{ $name }}}
  minReplicas: {{ max 1 $workers.replicas }}
  maxReplicas: {{ max $workers.replicas $workers.autoscaling.maxReplicas }}
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: {{ $workers.autoscaling.targetCPUUtilization }}}
{{- end }}
{{- end }}
