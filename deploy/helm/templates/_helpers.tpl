{{- define "ezauthz.name" -}}
{{- $name := ternary .Release.Name (printf "%s-ezauthz" .Release.Name) (contains "ezauthz" .Release.Name) -}}
{{- $name | trunc 53 | trimSuffix "-" -}}
{{- end -}}

{{- define "ezauthz.selector" -}}
app.kubernetes.io/name: ezauthz
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "ezauthz.labels" -}}
{{ include "ezauthz.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end -}}

{{/* Ends with the labels, so that a template can add its own. */}}
{{- define "ezauthz.metadata" -}}
name: {{ include "ezauthz.name" . }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "ezauthz.labels" . | nindent 2 }}
{{- end -}}

{{- define "ezauthz.serviceAccount" -}}
{{- if .Values.serviceAccount.create -}}
{{- .Values.serviceAccount.name | default (include "ezauthz.name" .) -}}
{{- else -}}
{{- required "serviceAccount.create is false: set serviceAccount.name" .Values.serviceAccount.name -}}
{{- end -}}
{{- end -}}

{{/* A ConfigMap's key cannot hold a slash. */}}
{{- define "ezauthz.policyKey" -}}
{{- printf "%s-%s" (sha256sum . | trunc 8) (base .) -}}
{{- end -}}

{{/* Each of the next five gives "true" or nothing. */}}
{{- define "ezauthz.hasExistingConfig" -}}
{{- if or .Values.existingConfig.secret .Values.existingConfig.configMap }}true{{ end -}}
{{- end -}}

{{- define "ezauthz.servesVariables" -}}
{{- if ne (toString .Values.config.listen) "false" }}true{{ end -}}
{{- end -}}

{{- define "ezauthz.hasAdminTLS" -}}
{{- if or (.Values.config.admin).tls .Values.existingConfig.adminTLS }}true{{ end -}}
{{- end -}}

{{/* Stored objects guard requests with the Admin API off too, so a release keeps the store that it had. */}}
{{- define "ezauthz.hasEmbeddedStore" -}}
{{- $admin := .Values.config.admin | default dict -}}
{{- $persistence := .Values.persistence -}}
{{- if include "ezauthz.hasExistingConfig" . -}}
{{- if or .Values.existingConfig.embeddedStore $persistence.enabled }}true{{ end -}}
{{- else if not ($admin.store).etcd -}}
{{- if or $admin.key $admin.operator_key $admin.viewer_key $persistence.enabled -}}
true
{{- else if include "ezauthz.keepsEarlierStore" . -}}
{{- $name := include "ezauthz.name" . -}}
{{- if or (hasKey $admin "store") $persistence.existingClaim (lookup "v1" "PersistentVolumeClaim" .Release.Namespace $name) }}true{{ end -}}
{{- end -}}
{{- end -}}
{{- end -}}

{{- define "ezauthz.keepsEarlierStore" -}}
{{- if not (or (eq (toString .Values.persistence.enabled) "false") ((.Values.config.admin).store).etcd) }}true{{ end -}}
{{- end -}}

{{/* Takes the root and a port. */}}
{{- define "ezauthz.address" -}}
{{- $host := (first .).Values.listenHost | default "::" -}}
{{- printf (ternary "[%s]:%d" "%s:%d" (contains ":" $host)) $host (last .) -}}
{{- end -}}

{{- define "ezauthz.config" -}}
{{- $config := deepCopy (.Values.config | default (dict "routes" list)) -}}
{{- $admin := set ($config.admin | default dict) "listen" (include "ezauthz.address" (list . 9180)) -}}
{{- if include "ezauthz.hasEmbeddedStore" . -}}
{{- $_ := set $admin "store" (set ($admin.store | default dict) "path" "/var/lib/ezauthz/store.redb") -}}
{{- end -}}
{{- $_ := set $config "admin" $admin -}}
{{- if (.Values.envoy).enabled -}}
{{- $ports := dict "listen" (include "ezauthz.address" (list . 9080)) "tls_listen" (include "ezauthz.address" (list . 9443)) "https_port" 443 -}}
{{- $_ := set $config "envoy" (merge ($config.envoy | default dict) $ports) -}}
{{- else -}}
{{- $_ := set $config "authz" (set ($config.authz | default dict) "listen" (include "ezauthz.address" (list . 9191))) -}}
{{- end -}}
{{- if include "ezauthz.servesVariables" . -}}
{{- $_ := set $config "listen" (include "ezauthz.address" (list . 3501)) -}}
{{- end -}}
{{- if .Values.policyFiles -}}
{{- $listed := $config.policy_files | default list -}}
{{- $_ := set $config "policy_files" (append (ternary $listed (list $listed) (kindIs "slice" $listed)) "policies" | uniq) -}}
{{- end -}}
{{- toYaml $config -}}
{{- end -}}

{{/* Values that would give pods that never work, or that disagree with each other. */}}
{{- define "ezauthz.validate" -}}
{{- $config := .Values.config -}}
{{- $existing := .Values.existingConfig -}}
{{- if gt (len (compact (list $config $existing.secret $existing.configMap))) 1 -}}
{{- fail "give only one of config, existingConfig.secret and existingConfig.configMap" -}}
{{- end -}}
{{- if or $config.listen ($config.authz).listen ($config.admin).listen (($config.admin).store).path -}}
{{- fail "the chart sets listen, authz.listen, admin.listen and admin.store.path: remove them from config. listenHost picks the address" -}}
{{- end -}}
{{- if and (.Values.envoy).enabled (or ($config.envoy).listen ($config.envoy).tls_listen) -}}
{{- fail "the chart sets envoy.listen and envoy.tls_listen: remove them from config" -}}
{{- end -}}
{{- if and (include "ezauthz.hasEmbeddedStore" .) (gt (int .Values.replicas) 1) -}}
{{- fail "the Admin API's embedded store belongs to one pod: set replicas to 1, or give the configuration admin.store.etcd. To do without a store that the release had, set persistence.enabled to false" -}}
{{- end -}}
{{- if and (eq (toString .Values.persistence.enabled) "false") (include "ezauthz.hasEmbeddedStore" .) -}}
{{- fail "the Admin API needs a store: remove persistence.enabled, or give the configuration admin.store.etcd" -}}
{{- end -}}
{{- if (($config.admin).tls).client_ca -}}
{{- fail "the kubelet's probes have no certificate: remove config.admin.tls.client_ca, and use networkPolicy.admin" -}}
{{- end -}}
{{- if le (int .Values.terminationGracePeriodSeconds) (add .Values.preStopSeconds 20) -}}
{{- fail "terminationGracePeriodSeconds must exceed preStopSeconds and the 20 seconds that ezauthz drains for" -}}
{{- end -}}
{{- end -}}
