# Only with `bodyToExtAuth` in the SecurityPolicy. Envoy Gateway has Envoy send bodies as text, which
# changes each byte that is not UTF-8, and has no setting for that. This has Envoy send the bytes.
# Envoy Gateway's own configuration needs `extensionApis.enableEnvoyPatchPolicy: true`.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyPatchPolicy
metadata: {name: ezauthz-bodies, namespace: shop}
spec:
  targetRef: {group: gateway.networking.k8s.io, kind: Gateway, name: api}
  type: JSONPatch
  jsonPatches:
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      # NAMESPACE/GATEWAY/LISTENER. Under the flag XDSNameSchemeV2, it is `tcp-443`.
      name: shop/api/https
      operation:
        op: add
        jsonPath: ..with_request_body
        path: pack_as_bytes
        value: true
