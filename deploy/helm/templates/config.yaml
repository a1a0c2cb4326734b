{{- if not (include "ezauthz.hasExistingConfig" .) }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "ezauthz.metadata" . | nindent 2 }}
data:
  config.yaml: {{ printf "%s\n" (include "ezauthz.config" .) | b64enc }}
{{- end }}
{{- with .Values.policyFiles }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "ezauthz.name" $ }}-policies
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "ezauthz.labels" $ | nindent 4 }}
data:
  {{- range $path, $text := . }}
  {{ include "ezauthz.policyKey" $path }}: {{ toJson $text }}
  {{- end }}
{{- end }}
