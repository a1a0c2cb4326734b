{{- if .Values.networkPolicy.enabled }}
{{- $rules := list }}
{{- $open := ternary (dict "proxy" (list 9191)) (dict "clients" (list 9080 9443)) (not (.Values.envoy).enabled) }}
{{- range $key, $numbers := merge $open (dict "admin" (list 9180) "variables" (list 3501)) }}
{{- $ports := list }}
{{- range $numbers }}
{{- $ports = append $ports (dict "port" . "protocol" "TCP") }}
{{- end }}
{{- /* A rule with an empty `from` would admit everyone. */}}
{{- with get $.Values.networkPolicy $key }}
{{- $rules = append $rules (dict "from" . "ports" $ports) }}
{{- end }}
{{- end }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "ezauthz.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "ezauthz.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    {{- toYaml $rules | nindent 4 }}
{{- end }}
