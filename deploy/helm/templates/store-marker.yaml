{{- if include "ezauthz.hasEmbeddedStore" . }}
# Records that the release has a store. The chart cannot always see the cluster, or the configuration.
# A later pod without the store finds this in the store's usual place, and so does not start.
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "ezauthz.name" . }}-store
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "ezauthz.labels" . | nindent 4 }}
  annotations:
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Prune=false
data:
  config.redb: |
    This release had a store, whose objects may guard requests. Set the chart's persistence.enabled
    to true to keep them, or to false to do without them.
{{- end }}
