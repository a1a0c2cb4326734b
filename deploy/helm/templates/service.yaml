# Never a NodePort or LoadBalancer, which would publish the authz port too.
apiVersion: v1
kind: Service
metadata:
  {{- include "ezauthz.metadata" . | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- if .Values.service.headless }}
  clusterIP: None
  {{- end }}
  {{- range $key := list "ipFamilyPolicy" "ipFamilies" }}
  {{- with get $.Values.service $key }}
  {{ $key }}: {{ toJson . }}
  {{- end }}
  {{- end }}
  selector:
    {{- include "ezauthz.selector" . | nindent 4 }}
  ports:
    {{- if not (.Values.envoy).enabled }}
    - {name: authz, port: 9191, targetPort: authz, appProtocol: grpc}
    {{- end }}
    - {name: admin, port: 9180, targetPort: admin}
    {{- if include "ezauthz.servesVariables" . }}
    - {name: variables, port: 3501, targetPort: variables}
    {{- end }}
