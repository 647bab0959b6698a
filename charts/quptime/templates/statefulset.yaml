{{- $name := include "qu.name" . }}
{{- $metricsToken := include "qu.metricsToken" . }}
{{- $generatesSecret := not .Values.clusterSecret.existingSecret -}}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "qu.metadata" . | nindent 2 }}
  {{- if .Values.scaleGuard.membersRemoved }}
  annotations:
    quptime.io/members-removed: "true"
  {{- end }}
spec:
  replicas: {{ .Values.replicas }}
  serviceName: {{ $name }}-peers
  # Start all pods at once, because none can become ready until the others are running.
  podManagementPolicy: Parallel
  minReadySeconds: 2
  selector:
    matchLabels: {{- include "qu.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "qu.labels" . | nindent 8 }}
        {{- with include "qu.podLabels" . }}{{ . | nindent 8 }}{{ end }}
      annotations:
        kubectl.kubernetes.io/default-container: daemon
        {{- with .Values.external.pods }}
        quptime.io/addresses-checksum: {{ toJson . | sha256sum }}
        {{- end }}
        {{- with include "qu.podAnnotations" . }}{{ . | nindent 8 }}{{ end }}
    spec:
      serviceAccountName: {{ $name }}
      automountServiceAccountToken: false
      # A Service named `quptime` would otherwise set QUPTIME_* variables that look like qu's settings.
      enableServiceLinks: false
      {{- with include "qu.priorityClass" . }}
      priorityClassName: {{ . }}
      {{- end }}
      {{- include "qu.placement" (dict "root" . "keys" (list "nodeSelector" "tolerations" "affinity")) | nindent 6 }}
      topologySpreadConstraints:
        {{- with .Values.topologySpreadConstraints }}
        {{- toYaml . | nindent 8 }}
        {{- else }}
        {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "qu.selector" $ | nindent 14 }}
        {{- end }}
        {{- end }}
      securityContext: {{- include "qu.podSecurityContext" . | nindent 8 }}
      # With the default of 5, most external names would be tried in each search domain first.
      # With 1, an internal name such as `db.shop` would be sent to external DNS.
      dnsConfig:
        options: [{name: ndots, value: "2"}]
      {{- if $generatesSecret }}
      initContainers:
        - name: secret
          {{- include "qu.container" . | nindent 10 }}
          args: [operator, provide-secret, {{ $name }}-cluster-secret, /etc/quptime/secret, /run/quptime/cluster-secret]
          resources: {{- toYaml .Values.operator.resources | nindent 12 }}
          volumeMounts:
            - {name: run, mountPath: /run/quptime}
            - {name: cluster-secret, mountPath: /etc/quptime/secret, readOnly: true}
            - {name: api-access, mountPath: /var/run/secrets/kubernetes.io/serviceaccount, readOnly: true}
      {{- end }}
      containers:
        - name: daemon
          {{- include "qu.container" . | nindent 10 }}
          args: [serve, --log-format={{ .Values.log.format }}, --log-level={{ .Values.log.level }}]
          envFrom:
            - configMapRef: {name: {{ $name }}}
          env:
            - name: QUPTIME_NODE_ID
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: QUPTIME_HOST
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            # The pod's own address, whether IPv4 or IPv6.
            - name: QUPTIME_BIND_ADDR
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            - {name: QUPTIME_HTTP_ADDR, value: ":9902"}
            {{- if .Values.daemon.httpOpen }}
            - {name: QUPTIME_HTTP_OPEN, value: "true"}
            {{- end }}
            {{- if not .Values.daemon.checkMetrics }}
            - {name: QUPTIME_CHECK_METRICS, value: "false"}
            {{- end }}
            {{- if (.Values.metrics).blackbox }}
            - {name: QUPTIME_BLACKBOX_METRICS, value: "true"}
            {{- end }}
            {{- with (.Values.metrics).checkLabels }}
            - {name: QUPTIME_METRICS_LABELS, value: {{ join "," . | quote }}}
            {{- end }}
            {{- if .Values.public.enabled }}
            - {name: QUPTIME_PUBLIC_ADDR, value: ":9903"}
            - {name: QUPTIME_PUBLIC_TITLE, value: {{ quote .Values.public.title }}}
            {{- with include "qu.defaultPageHost" . }}
            - {name: QUPTIME_PUBLIC_HOST, value: {{ quote . }}}
            {{- end }}
            {{- with include "qu.pageHosts" . }}
            - {name: QUPTIME_PAGE_HOSTS, value: {{ quote . }}}
            {{- end }}
            {{- with .Values.public.namespaces }}
            - {name: QUPTIME_PUBLIC_NAMESPACES, value: {{ join "," . | quote }}}
            {{- end }}
            {{- end }}
            {{- if .Values.external.pods }}
            - {name: QUPTIME_ADVERTISE_FILE, value: /etc/quptime/addresses/$(QUPTIME_NODE_ID)}
            {{- else }}
            - {name: QUPTIME_ADVERTISE, value: "$(QUPTIME_NODE_ID).{{ include "qu.peerDomain" . }}:9901"}
            {{- end }}
            - {name: QUPTIME_LOCATION, value: {{ quote .Values.daemon.location }}}
            {{- range $variable, $value := dict "CLUSTER_NAME" .Values.daemon.clusterName "EXTERNAL_URL" .Values.daemon.externalURL }}
            {{- if $value }}
            - {name: QUPTIME_{{ $variable }}, value: {{ quote $value }}}
            {{- end }}
            {{- end }}
            - {name: QUPTIME_MASTER_COOLDOWN, value: {{ quote .Values.daemon.masterCooldown }}}
            {{- /* YAML reads an unquoted `off` as false. */}}
            {{- with ternary "off" .Values.daemon.autoFinalize (kindIs "bool" .Values.daemon.autoFinalize) }}
            - {name: QUPTIME_AUTO_FINALIZE, value: {{ quote . }}}
            {{- end }}
            - {name: QUPTIME_DENY_RANGES, value: {{ join "," .Values.daemon.denyRanges | quote }}}
            {{- if $generatesSecret }}
            - {name: QUPTIME_CLUSTER_SECRET_FILE, value: /run/quptime/cluster-secret}
            {{- end }}
            {{- with .Values.clusterSecret.existingSecret }}
            - name: QUPTIME_CLUSTER_SECRET
              valueFrom: {secretKeyRef: {name: {{ quote . }}, key: {{ quote $.Values.clusterSecret.key }}}}
            {{- end }}
            {{- if .Values.daemon.httpToken.existingSecret }}
            - {name: QUPTIME_HTTP_TOKEN_FILE, value: /etc/quptime/http-token/token}
            {{- end }}
            {{- if $metricsToken }}
            - {name: QUPTIME_METRICS_TOKEN_FILE, value: /etc/quptime/metrics-token/token}
            {{- end }}
            {{- with include "qu.webEnv" . | trim }}{{ . | nindent 12 }}{{ end }}
            {{- with .Values.daemon.extraEnv }}{{ toYaml . | nindent 12 }}{{ end }}
          ports:
            - {name: peer, containerPort: 9901}
            - {name: http, containerPort: 9902}
            {{- if .Values.public.enabled }}
            - {name: public, containerPort: 9903}
            {{- end }}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
          lifecycle:
            preStop: {sleep: {seconds: 1}}
          resources: {{- toYaml .Values.daemon.resources | nindent 12 }}
          volumeMounts:
            - {name: data, mountPath: /var/lib/quptime}
            - {name: run, mountPath: /run/quptime}
            {{- if .Values.external.pods }}
            - {name: addresses, mountPath: /etc/quptime/addresses, readOnly: true}
            {{- end }}
            {{- if .Values.daemon.httpToken.existingSecret }}
            - {name: qu-http-token, mountPath: /etc/quptime/http-token, readOnly: true}
            {{- end }}
            {{- if $metricsToken }}
            - {name: qu-metrics-token, mountPath: /etc/quptime/metrics-token, readOnly: true}
            {{- end }}
            {{- with .Values.daemon.extraVolumeMounts }}{{ toYaml . | nindent 12 }}{{ end }}
        - name: operator
          {{- include "qu.container" . | nindent 10 }}
          args:
            - operator
            - --log-format={{ .Values.log.format }}
            - --log-level={{ .Values.log.level }}
            - --statefulset={{ $name }}
            - --max-alerts={{ int .Values.operator.maxAlerts }}
            - --cluster-domain={{ .Values.clusterDomain }}
            {{- with .Values.operator.namespaces }}
            - --namespace={{ append . $.Release.Namespace | uniq | join "," }}
            {{- end }}
            {{- with include "qu.pageHosts" . }}
            - --page-hosts={{ . }}
            {{- end }}
            {{- if (.Values.workers).enabled }}
            - --worker-secret={{ $name }}-workers
            - --probers={{ int .Values.workers.probers }}
            {{- end }}
            {{- if .Values.operator.discovery }}
            - --discovery
            {{- end }}
            {{- if include "qu.diagnoses" . }}
            - --diagnosis
            {{- end }}
            {{- with .Values.operator.maxChecks }}
            - --max-checks={{ int . }}
            {{- end }}
            {{- with .Values.operator.minInterval }}
            - --min-interval={{ . }}
            {{- end }}
            {{- if not (include "qu.usesRBAC" .) }}
            - --no-rbac
            {{- end }}
            {{- with (.Values.web).userPrefix }}
            - {{ print "--user-prefix=" . | quote }}
            {{- end }}
            {{- with (.Values.web).groupPrefix }}
            - {{ print "--group-prefix=" . | quote }}
            {{- end }}
          env:
            - name: QUPTIME_HOST
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
          resources: {{- toYaml .Values.operator.resources | nindent 12 }}
          volumeMounts:
            - {name: run, mountPath: /run/quptime}
            - {name: api-access, mountPath: /var/run/secrets/kubernetes.io/serviceaccount, readOnly: true}
      volumes:
        - name: run
          emptyDir: {medium: Memory, sizeLimit: 1Mi}
        # The API credentials that Kubernetes normally mounts into every container. The daemon does not get them,
        # because it connects to addresses that tenants choose.
        - name: api-access
          projected:
            sources:
              - serviceAccountToken: {path: token, expirationSeconds: 3600}
              - configMap: {name: kube-root-ca.crt, items: [{key: ca.crt, path: ca.crt}]}
              - downwardAPI: {items: [{path: namespace, fieldRef: {fieldPath: metadata.namespace}}]}
        {{- if $generatesSecret }}
        - name: cluster-secret
          secret: {secretName: {{ $name }}-cluster-secret}
        {{- end }}
        {{- if .Values.external.pods }}
        - name: addresses
          configMap: {name: {{ $name }}-addresses}
        {{- end }}
        {{- with .Values.daemon.httpToken.existingSecret }}
        - name: qu-http-token
          secret: {secretName: {{ quote . }}, items: [{key: {{ quote $.Values.daemon.httpToken.key }}, path: token}]}
        {{- end }}
        {{- with $metricsToken }}
        - name: qu-metrics-token
          secret: {secretName: {{ quote (fromJson .).name }}, items: [{key: {{ quote (fromJson .).key }}, path: token}]}
        {{- end }}
        {{- with .Values.extraVolumes }}{{ toYaml . | nindent 8 }}{{ end }}
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.persistence.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ quote .Values.persistence.size }}}
