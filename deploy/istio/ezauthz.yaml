# Only the two gateways may send a Check, and its answer is encrypted.
apiVersion: security.istio.io/v1
kind: PeerAuthentication
metadata: {name: ezauthz, namespace: ezauthz}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: ezauthz}
  mtls: {mode: STRICT}
  portLevelMtls:
    # Prometheus scrapes from outside the mesh.
    "9180": {mode: PERMISSIVE}
---
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: {name: ezauthz, namespace: ezauthz}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: ezauthz}
  # A denial, which no ALLOW policy elsewhere can widen.
  action: DENY
  rules:
    - to:
        - operation: {ports: ["9191"]}
      from:
        - source:
            notPrincipals:
              - cluster.local/ns/istio-ingress/sa/istio-ingress
              - cluster.local/ns/istio-egress/sa/istio-egress
