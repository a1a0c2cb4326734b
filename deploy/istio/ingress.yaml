# For Istio's `gateway` chart, as the release `istio-ingress` in the namespace of that name.
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: {name: ezauthz, namespace: istio-ingress}
spec:
  # Always a gateway. A workload can read whatever its own sidecar is given.
  selector:
    matchLabels: {istio: ingress}
  action: CUSTOM
  provider: {name: ezauthz}
  # Every request: one that skips the Check keeps its forged headers.
  rules: [{}]
---
apiVersion: networking.istio.io/v1
kind: Gateway
metadata: {name: api, namespace: istio-ingress}
spec:
  selector: {istio: ingress}
  servers:
    - port: {number: 443, name: https-api, protocol: HTTPS}
      tls: {mode: SIMPLE, credentialName: api-example-com}
      # The host must pick the upstream: no "*". "./" takes routes from this namespace alone.
      hosts: [./api.example.com]
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: api, namespace: istio-ingress}
spec:
  hosts: [api.example.com]
  gateways: [api]
  http:
    - route:
        - destination:
            host: api.shop.svc.cluster.local
            port: {number: 8080}
