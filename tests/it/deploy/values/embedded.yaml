replicas: 1
config:
  listen: false
  admin: {key: "$env://ADMIN_KEY"}
  routes:
    - uri: /*
      plugins:
        opa: {policy: shop}
policyFiles:
  shop.rego: |
    package shop

    default allow := false
    allow if input.request.method in data.methods.safe

    reason := {"error": "read only"}
  methods/data.json: '{"safe": ["GET"]}'
env:
  - name: ADMIN_KEY
    valueFrom:
      secretKeyRef: {name: admin, key: key}
persistence: {storageClass: fast}
