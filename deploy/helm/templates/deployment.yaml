{{- include "ezauthz.validate" . }}
{{- $name := include "ezauthz.name" . }}
{{- $existing := .Values.existingConfig }}
{{- $withEnvoy := (.Values.envoy).enabled }}
{{- $embedded := include "ezauthz.hasEmbeddedStore" . }}
{{- $scheme := ternary "HTTP" "HTTPS" (empty (include "ezauthz.hasAdminTLS" .)) }}
{{- $annotations := deepCopy .Values.podAnnotations }}
{{- if .Values.restartOnChange }}
{{- $_ := set $annotations "checksum/config" (list .Values.config .Values.policyFiles | toJson | sha256sum) }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "ezauthz.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.replicas }}
  strategy:
    {{- if $embedded }}
    # Only one process can open the store.
    type: Recreate
    {{- else }}
    type: RollingUpdate
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
    {{- end }}
  selector:
    matchLabels:
      {{- include "ezauthz.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "ezauthz.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      {{- with $annotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "ezauthz.serviceAccount" . }}
      automountServiceAccountToken: {{ .Values.serviceAccount.mountToken }}
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds }}
      securityContext:
        {{- toYaml .Values.podSecurityContext | nindent 8 }}
      {{- range $key := list "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
      {{- with get $.Values $key }}
      {{ $key }}:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- end }}
      topologySpreadConstraints:
        {{- with .Values.topologySpreadConstraints }}
        {{- toYaml . | nindent 8 }}
        {{- else }}
        {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "ezauthz.selector" $ | nindent 14 }}
        {{- end }}
        {{- end }}
      containers:
        - name: ezauthz
          image: "{{ .Values.image.repository }}:{{ .Values.image.tag | default (printf "%s%s" .Chart.AppVersion (ternary "" "-envoy" (not $withEnvoy))) }}"
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [serve, -c, /etc/ezauthz/{{ ternary "config.yaml" $existing.key (empty (include "ezauthz.hasExistingConfig" .)) }}{{ if $withEnvoy }}, --with-envoy{{ end }}]
          {{- range $key := list "env" "envFrom" "resources" }}
          {{- with get $.Values $key }}
          {{ $key }}:
            {{- toYaml . | nindent 12 }}
          {{- end }}
          {{- end }}
          ports:
            {{- if $withEnvoy }}
            - {name: http, containerPort: 9080}
            - {name: https, containerPort: 9443}
            {{- else }}
            - {name: authz, containerPort: 9191}
            {{- end }}
            - {name: admin, containerPort: 9180}
            {{- if include "ezauthz.servesVariables" . }}
            - {name: variables, containerPort: 3501}
            {{- end }}
          startupProbe:
            httpGet: {path: /healthz, port: admin, scheme: {{ $scheme }}}
            periodSeconds: 2
            failureThreshold: {{ div .Values.startupSeconds 2 }}
          readinessProbe:
            httpGet: {path: /readyz, port: admin, scheme: {{ $scheme }}}
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: admin, scheme: {{ $scheme }}}
            periodSeconds: 10
            timeoutSeconds: 5
          {{- with .Values.preStopSeconds }}
          lifecycle:
            preStop:
              sleep: {seconds: {{ . }}}
          {{- end }}
          # A configuration error then shows in `kubectl describe pod`.
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/ezauthz, readOnly: true}
            {{- if $embedded }}
            - {name: store, mountPath: /var/lib/ezauthz}
            {{- end }}
            {{- if $withEnvoy }}
            - {name: sockets, mountPath: /tmp}
            {{- end }}
            {{- with .Values.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        # One volume, so that the file and its policies are swapped together.
        - name: config
          projected:
            sources:
              {{- if $existing.configMap }}
              - configMap: {name: {{ $existing.configMap | quote }}}
              {{- else }}
              - secret: {name: {{ $existing.secret | default $name | quote }}}
              {{- end }}
              {{- if and (or (not $embedded) (include "ezauthz.hasExistingConfig" .)) (include "ezauthz.keepsEarlierStore" .) }}
              # Only a release that has had a store has this. It stops a pod that lacks the store's guards.
              - configMap:
                  name: {{ $name }}-store
                  optional: true
                  {{- if and (include "ezauthz.hasExistingConfig" .) (ne $existing.key "config.yaml") }}
                  items: [{key: config.redb, path: {{ printf "%s.redb" (trimSuffix (ext $existing.key) $existing.key) | quote }}}]
                  {{- end }}
              {{- end }}
              {{- with .Values.policyFiles }}
              - configMap:
                  name: {{ $name }}-policies
                  items:
                    {{- range $path, $_ := . }}
                    - {key: {{ include "ezauthz.policyKey" $path }}, path: {{ printf "policies/%s" $path | quote }}}
                    {{- end }}
              {{- end }}
        {{- if $embedded }}
        - name: store
          persistentVolumeClaim: {claimName: {{ .Values.persistence.existingClaim | default $name | quote }}}
        {{- end }}
        {{- if $withEnvoy }}
        - name: sockets
          emptyDir: {medium: Memory, sizeLimit: 16Mi}
        {{- end }}
        {{- with .Values.extraVolumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
