# There is no published image: build deploy/Dockerfile, push it, and name it here.
image:
  repository: ezauthz
  # Default: the chart's appVersion, with `-envoy` after it if `envoy.enabled`.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# More than one needs `admin.store.etcd` if the Admin API is on, and Redis for shared limits.
replicas: 2

# The configuration file, kept in a Secret. The chart sets the three addresses and
# `admin.store.path`; `listen: false` turns the variables port off. Helm reads this as typed YAML,
# so quote a value such as "007". While it is empty, every Check gets 404.
config: {}

# Where those addresses are. "::" is IPv6 and IPv4 both; "0.0.0.0" is IPv4 alone.
listenHost: "::"

# Each pod runs its own Envoy, which the configuration's routes and upstreams configure. The image must
# be built with `--target with-envoy`. The chart sets `envoy.listen` and `envoy.tls_listen`, to the ports
# 9080 and 9443; an `existingConfig` must do that itself, and leave `authz.listen` out.
envoy:
  enabled: false
  # The Service NAME-gateway, with the ports 80 and 443.
  service:
    type: ClusterIP
    annotations: {}

# A file of your own in place of `config`. It must set `authz.listen: "[::]:9191"` and
# `admin.listen: "[::]:9180"`. Every key of the object is mounted in /etc/ezauthz.
existingConfig:
  secret: ""
  configMap: ""
  key: config.yaml
  # The chart cannot read the file. Does it have `admin.tls`?
  adminTLS: false
  # Does it have a store, or a key in `admin`, without etcd? Then give it `admin.store.path: /var/lib/ezauthz/store.redb`.
  embeddedStore: false

# Rego and data files by path, mounted in /etc/ezauthz/policies. With `config`, that folder is
# added to `policy_files`.
policyFiles: {}

# Replace the pods when `config` or `policyFiles` changes, so that a bad one stalls the rollout.
# Otherwise the pods reload it, and keep their counters.
restartOnChange: true

# As in a container: for `{env: NAME}` and `$env://NAME`.
env: []
envFrom: []
# For certificates and `{file: PATH}`.
extraVolumes: []
extraVolumeMounts: []

# Who may reach each port, as the peers of a NetworkPolicy's `from`. An empty list is nobody.
networkPolicy:
  enabled: true
  # Port 9191. The answer to a Check carries secrets: name the proxy's pods, and no others.
  proxy: []
  # Ports 9080 and 9443, with `envoy.enabled`. For clients outside the cluster, add an `ipBlock`.
  clients:
    - namespaceSelector: {}
  # Port 3501: REST and GetVariables.
  variables:
    - namespaceSelector: {}
  # Port 9180: metrics and the Admin API. The kubelet's probes need no entry.
  admin: []

service:
  # One address for each pod, so that an Envoy with a STRICT_DNS cluster spreads its Checks.
  headless: false
  # As in a Service. Default: the cluster's first family alone.
  ipFamilyPolicy: ""
  ipFamilies: []
  annotations: {}

serviceAccount:
  create: true
  # Default: the release's name.
  name: ""
  annotations: {}
  # For the `k8s` issuer, `kubernetes.secret` and Vault's login.
  mountToken: true
  # The Secrets of this namespace that `kubernetes.secret` may read.
  readSecrets: []
  # For an issuer with `token_review`.
  reviewTokens: false

# The embedded store's volume. It outlives the release.
persistence:
  # Default: if `config` has a key in `admin` without etcd, or the release has had a store. Stored objects
  # stay in force without the key. `true` mounts the store in any case; `false` does without one.
  enabled: null
  existingClaim: ""
  storageClass: ""
  size: 1Gi

resources:
  requests: {cpu: 100m, memory: 128Mi}
  limits: {memory: 512Mi}

# How long a stopping pod goes on serving, while proxies learn that it is leaving.
preStopSeconds: 5
# That, and more than the 20 seconds that requests under way get.
terminationGracePeriodSeconds: 30
# How long a pod may take to listen. It waits for etcd.
startupSeconds: 300

# Only with more than one replica.
podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  seccompProfile: {type: RuntimeDefault}
podLabels: {}
podAnnotations: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
# Default: spread over nodes and zones where possible.
topologySpreadConstraints: []

# These two need the Prometheus Operator, and Prometheus in `networkPolicy.admin`.
serviceMonitor:
  enabled: false
  labels: {}
  interval: 30s
  tlsConfig: {}
prometheusRule:
  enabled: false
  labels: {}
# A ConfigMap for Grafana's dashboard sidecar.
dashboard:
  enabled: false
  labels: {grafana_dashboard: "1"}
