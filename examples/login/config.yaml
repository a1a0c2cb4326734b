policy: |
  allow.inject("dashboard_token") if "ops" in claims.groups

variables:
  dashboard_token: {value: {env: DASHBOARD_TOKEN}, header: x-api-key, hosts: [localhost]}

plugin_configs:
  - id: login
    plugins:
      openid-connect:
        discovery: https://login.example.com/.well-known/openid-configuration
        client_id: site
        client_secret: $env://OIDC_CLIENT_SECRET
        scope: openid profile groups
        redirect_uri: /callback
        post_logout_redirect_uri: /goodbye
        revoke_tokens_on_logout: true
        session: {secret: $env://OIDC_SESSION_SECRET}

routes:
  - uri: /dashboard*
    plugin_config_id: login
    plugins:
      ezoidc: {identity: openid-connect}
  - uri: /sales*
    plugin_config_id: login
    plugins:
      acl: {allow_labels: {groups: [sales]}}
  - {uri: /goodbye, plugins: {}}
