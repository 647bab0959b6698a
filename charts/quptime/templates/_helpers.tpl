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

{{/* The workers have another name, so that the voters' Services and budget do not select them. */}}
{{- define "qu.workerSelector" -}}
app.kubernetes.io/name: quptime-worker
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
  {{- $defaults := dict "runAsNonRoot" true "allowPrivilegeEscalation" false "readOnlyRootFilesystem" true }}
  {{- $_ := set $defaults "capabilities" (dict "drop" (list "ALL")) }}
  {{- $_ := set $defaults "seccompProfile" (dict "type" "RuntimeDefault") }}
  {{- include "qu.override" (list $defaults .Values.securityContext) | nindent 2 }}
{{- end }}

{{/* OpenShift assigns the user and the groups itself, and its container runtime lets every group ping. */}}
{{- define "qu.podSecurityContext" -}}
{{- $given := .Values.podSecurityContext | default dict }}
{{- $defaults := dict "fsGroupChangePolicy" "OnRootMismatch" }}
{{- if not .Values.openshift }}
{{- $_ := merge $defaults (dict "runAsUser" 65532 "runAsGroup" 65532 "fsGroup" 65532) }}
{{- /* This allows ICMP checks without CAP_NET_RAW. */}}
{{- $group := int64 (dig "runAsGroup" 65532 $given) }}
{{- $_ := set $defaults "sysctls" (list (dict "name" "net.ipv4.ping_group_range" "value" (printf "%d %d" $group $group))) }}
{{- end }}
{{- include "qu.override" (list $defaults $given) }}
{{- end }}

{{/* The first of two maps, with each key that the second has replaced. Unlike `merge`, it keeps false and 0. */}}
{{- define "qu.override" -}}
{{- $result := deepCopy (first .) }}
{{- range $key, $value := last . }}{{ $_ := set $result $key $value }}{{ end }}
{{- toYaml $result }}
{{- end }}

{{/* The values in `keys` that say where a pod may run, and the secrets for pulling its image. */}}
{{- define "qu.placement" -}}
{{- $placement := dict }}
{{- range $key := .keys }}
{{- with get $.root.Values $key }}{{ $_ := set $placement $key . }}{{ end }}
{{- end }}
{{- with .root.Values.image.pullSecrets }}{{ $_ := set $placement "imagePullSecrets" . }}{{ end }}
{{- with $placement }}{{ toYaml . }}{{ end }}
{{- end }}

{{/* These keep a pod out of Istio, Kuma, Linkerd and Consul. */}}
{{- define "qu.noMeshLabels" -}}
sidecar.istio.io/inject: "false"
istio.io/dataplane-mode: none
kuma.io/sidecar-injection: disabled
{{- end }}

{{- define "qu.noMeshAnnotations" -}}
linkerd.io/inject: disabled
consul.hashicorp.com/connect-inject: "false"
{{- end }}

{{- define "qu.podLabels" -}}
{{- $defaults := ternary dict (include "qu.noMeshLabels" . | fromYaml) (dig "join" false (.Values.serviceMesh | default dict)) }}
{{- if or $defaults .Values.podLabels }}{{ include "qu.override" (list $defaults .Values.podLabels) }}{{ end }}
{{- end }}

{{- define "qu.podAnnotations" -}}
{{- $defaults := ternary dict (include "qu.noMeshAnnotations" . | fromYaml) (dig "join" false (.Values.serviceMesh | default dict)) }}
{{- if or $defaults .Values.podAnnotations }}{{ include "qu.override" (list $defaults .Values.podAnnotations) }}{{ end }}
{{- end }}

{{- define "qu.scaleRefusal" -}}
this would stop half or more of qu's voters at once, so the cluster would lose quorum. Scale down in smaller steps, or first run `kubectl exec -n {{ .Release.Namespace }} {{ include "qu.name" . }}-0 -- qu node remove POD` for each pod that you are removing, and then set the chart values replicas and scaleGuard.membersRemoved=true
{{- end }}

{{/* Not empty if RBAC decides who may use the web app. After `--reuse-values` from 0.4.0, there is no `web`. */}}
{{- define "qu.usesRBAC" -}}
{{ if dig "kubernetesRBAC" true (.Values.web | default dict) }}true{{ end }}
{{- end }}

{{/* The name and key of the Secret with the token for /metrics. Empty if there is none. */}}
{{- define "qu.metricsToken" -}}
{{- $token := (.Values.metrics).token | default dict }}
{{- with $token.existingSecret }}{{ dict "name" . "key" ($token.key | default "token") | toJson }}{{ end }}
{{- end }}

{{/* Not empty if the operator follows failing checks to their pods. */}}
{{- define "qu.diagnoses" -}}
{{ if dig "diagnosis" true .Values.operator }}true{{ end }}
{{- end }}

{{/* The daemon's variables for signing in. */}}
{{- define "qu.webEnv" -}}
{{- $web := .Values.web | default dict }}
{{- $oidc := $web.oidc | default dict }}
{{- $proxy := $web.proxy | default dict }}
{{- if and $oidc.issuer (not (and $oidc.clientID .Values.daemon.externalURL)) }}
{{- fail "web.oidc.issuer needs web.oidc.clientID and daemon.externalURL" }}
{{- end }}
{{- if and $proxy.userHeader (not (and $proxy.addresses (dig "secret" "existingSecret" "" $proxy))) }}
{{- fail "web.proxy.userHeader needs web.proxy.addresses and web.proxy.secret.existingSecret" }}
{{- end }}
{{- $variables := dict
  "ROLE_BINDINGS" (join "\n" $web.roleBindings)
  "OIDC_ISSUER" $oidc.issuer
  "OIDC_CLIENT_ID" $oidc.clientID
  "OIDC_USERNAME_CLAIM" $oidc.usernameClaim
  "OIDC_GROUPS_CLAIM" $oidc.groupsClaim
  "OIDC_SCOPES" (join " " $oidc.scopes)
  "TRUSTED_PROXIES" (join "," $proxy.addresses)
  "PROXY_USER_HEADER" $proxy.userHeader
  "PROXY_GROUPS_HEADER" $proxy.groupsHeader }}
{{- range $variable, $value := $variables }}
{{- if $value }}
- {name: QUPTIME_{{ $variable }}, value: {{ quote $value }}}
{{- end }}
{{- end }}
{{- with dig "secret" "existingSecret" "" $proxy }}
- name: QUPTIME_PROXY_SECRET
  valueFrom: {secretKeyRef: {name: {{ quote . }}, key: {{ dig "secret" "key" "proxy-secret" $proxy | quote }}}}
{{- end }}
{{- with dig "clientSecret" "existingSecret" "" $oidc }}
- name: QUPTIME_OIDC_CLIENT_SECRET
  valueFrom: {secretKeyRef: {name: {{ quote . }}, key: {{ dig "clientSecret" "key" "client-secret" $oidc | quote }}}}
{{- end }}
{{- end }}

{{/* public.host, unless it is a wildcard or a single label, which no page can have anyway. */}}
{{- define "qu.defaultPageHost" }}
{{- if regexMatch "^([a-z0-9-]+\\.)+[a-z][a-z0-9-]*$" .Values.public.host }}{{ .Values.public.host }}{{ end }}
{{- end }}

{{/* The hosts that are reserved, as HOST=NAMESPACE with commas. */}}
{{- define "qu.pageHosts" }}
{{- $entries := list }}
{{- with include "qu.defaultPageHost" . }}
{{- $entries = append $entries (printf "%s=%s" . $.Release.Namespace) }}
{{- end }}
{{- range .Values.public.pageHosts }}
{{- if .namespace }}
{{- $entries = append $entries (printf "%s=%s" .host .namespace) }}
{{- end }}
{{- end }}
{{- join "," $entries }}
{{- end }}
