{{- if (.Values.envoy).enabled }}
# Apart from the other Service, so that a load balancer publishes only Envoy's ports.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "ezauthz.name" . }}-gateway
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "ezauthz.labels" . | nindent 4 }}
  {{- with .Values.envoy.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.envoy.service.type }}
  {{- if ne .Values.envoy.service.type "ClusterIP" }}
  # Keeps the client's address, which limits and ip-restriction go by.
  externalTrafficPolicy: Local
  {{- end }}
  {{- range $key := list "ipFamilyPolicy" "ipFamilies" }}
  {{- with get $.Values.service $key }}
  {{ $key }}: {{ toJson . }}
  {{- end }}
  {{- end }}
  selector:
    {{- include "ezauthz.selector" . | nindent 4 }}
  ports:
    - {name: http, port: 80, targetPort: http}
    - {name: https, port: 443, targetPort: https}
{{- end }}
