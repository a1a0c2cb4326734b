replicas: 3
config:
  routes: []
  authz:
    tls:
      cert: /etc/tls/tls.crt
      key: /etc/tls/tls.key
      client_ca: /etc/tls/ca.crt
      allowed_clients: ["spiffe://example.com/envoy"]
  admin:
    key: $env://ADMIN_KEY
    tls: {cert: /etc/tls/tls.crt, key: /etc/tls/tls.key}
    store:
      etcd: {endpoints: ["http://127.0.0.1:1"]}
envFrom:
  - secretRef: {name: admin}
extraVolumes:
  - name: tls
    secret: {secretName: tls}
extraVolumeMounts:
  - {name: tls, mountPath: /etc/tls, readOnly: true}
networkPolicy:
  variables: []
  admin:
    - podSelector:
        matchLabels: {app: prometheus}
service:
  headless: true
  annotations: {team: platform}
serviceAccount:
  name: authorizer
  annotations: {team: platform}
  mountToken: false
  reviewTokens: true
podDisruptionBudget: {maxUnavailable: 34%}
podLabels: {team: platform}
podAnnotations: {team: platform}
imagePullSecrets: [{name: registry}]
nodeSelector: {kubernetes.io/os: linux}
tolerations: [{key: edge, operator: Exists}]
serviceMonitor:
  enabled: true
  labels: {release: prometheus}
  tlsConfig: {serverName: ezauthz}
prometheusRule:
  enabled: true
  labels: {release: prometheus}
dashboard: {enabled: true}
