# Traefik's static configuration. The routes are in routes.yaml.
entryPoints:
  web:
    address: 0.0.0.0:10000

providers:
  file:
    filename: routes.yaml

global:
  checkNewVersion: false
  sendAnonymousUsage: false
