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

{{/* Each of the next four gives "true" or nothing. */}}
{{- define "ezauthz.hasExistingConfig" -}}
{{- if or .Values.existingConfig.secret .Values.existingConfig.configMap }}true{{ end -}}
{{- end -}}

{{- define "ezauthz.servesVariables" -}}
{{- if ne (toString .Values.config.listen) "false" }}true{{ end -}}
{{- end -}}

{{- define "ezauthz.hasAdminTLS" -}}
{{- if or (.Values.config.admin).tls .Values.existingConfig.adminTLS }}true{{ end -}}
{{- end -}}

{{- define "ezauthz.hasEmbeddedStore" -}}
{{- $admin := .Values.config.admin -}}
{{- if or (and ($admin).key (not (($admin).store).etcd)) .Values.existingConfig.embeddedStore }}true{{ end -}}
{{- end -}}

{{- define "ezauthz.config" -}}
{{- $config := deepCopy (.Values.config | default (dict "routes" list)) -}}
{{- $admin := set ($config.admin | default dict) "listen" "0.0.0.0:9180" -}}
{{- if include "ezauthz.hasEmbeddedStore" . -}}
{{- $_ := set $admin "store" (set ($admin.store | default dict) "path" "/var/lib/ezauthz/store.redb") -}}
{{- end -}}
{{- $_ := set $config "admin" $admin -}}
{{- $_ := set $config "authz" (set ($config.authz | default dict) "listen" "0.0.0.0:9191") -}}
{{- if include "ezauthz.servesVariables" . -}}
{{- $_ := set $config "listen" "0.0.0.0:3501" -}}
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
{{- fail "the chart sets listen, authz.listen, admin.listen and admin.store.path: remove them from config" -}}
{{- end -}}
{{- if and (include "ezauthz.hasEmbeddedStore" .) (gt (int .Values.replicas) 1) -}}
{{- fail "the Admin API's embedded store belongs to one pod: set replicas to 1, or give the configuration admin.store.etcd" -}}
{{- end -}}
{{- if (($config.admin).tls).client_ca -}}
{{- fail "the kubelet's probes have no certificate: remove config.admin.tls.client_ca, and use networkPolicy.admin" -}}
{{- end -}}
{{- if le (int .Values.terminationGracePeriodSeconds) (add .Values.preStopSeconds 20) -}}
{{- fail "terminationGracePeriodSeconds must exceed preStopSeconds and the 20 seconds that ezauthz drains for" -}}
{{- end -}}
{{- end -}}
