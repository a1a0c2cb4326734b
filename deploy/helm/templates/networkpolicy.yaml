{{- if .Values.networkPolicy.enabled }}
{{- $rules := list }}
{{- range $key, $port := dict "proxy" 9191 "admin" 9180 "variables" 3501 }}
{{- /* A rule with an empty `from` would admit everyone. */}}
{{- with get $.Values.networkPolicy $key }}
{{- $rules = append $rules (dict "from" . "ports" (list (dict "port" $port "protocol" "TCP"))) }}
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
