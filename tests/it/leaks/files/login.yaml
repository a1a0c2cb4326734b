policy: |
  allow.request if {
    print("warn: ezoidc saw", json.remove(input.request, ["headers/x-userinfo"]), subject)
    input.request.headers != {}
  }

plugin_configs:
  - id: prints
    plugins:
      opa:
        policy: prints
        rego: |
          package prints
          # Claims are a policy's to print.
          allow if print("warn: opa saw", json.remove(input.request, ["headers/x-userinfo"]))

routes:
  - uris: [/site, /callback, /logout]
    plugin_config_id: prints
    plugins:
      ezoidc: {identity: openid-connect}
      openid-connect:
        discovery: http://services.test/.well-known/openid-configuration
        client_id: site
        client_secret: "hush!client-secret!"
        redirect_uri: /callback
        use_nonce: false
        revoke_tokens_on_logout: true
        set_raw_id_token_header: true
        set_refresh_token_header: true
        session: {secret: ["hush!session-secret!", "hush!earlier-session-secret!"]}
  - uri: /stored*
    plugins:
      openid-connect:
        discovery: http://services.test/.well-known/openid-configuration
        client_id: site
        client_secret: "hush!posted-client-secret!"
        token_endpoint_auth_method: client_secret_post
        redirect_uri: /stored/callback
        logout_path: /stored/logout
        use_nonce: false
        session:
          secret: "hush!redis-session-secret!"
          cookie_name: stored
          storage: redis
          redis: {port: REDIS_PORT, password: "hush!session-redis-password!"}
  - uri: /introspected
    plugin_config_id: prints
    plugins:
      openid-connect:
        discovery: http://services.test/.well-known/openid-configuration
        client_id: site
        client_secret: "hush!introspection-secret!"
        bearer_only: true
        introspection_addon_headers: [x-tenant-key]
  - uri: /asserted
    plugins:
      openid-connect:
        discovery: http://services.test/.well-known/openid-configuration
        client_id: site
        client_rsa_private_key: $env://RSA_KEY
        introspection_endpoint_auth_method: private_key_jwt
        bearer_only: true
  - uri: /verified
    plugin_config_id: prints
    plugins:
      openid-connect:
        discovery: http://services.test/.well-known/openid-configuration
        client_id: site
        bearer_only: true
        use_jwks: true
        claim_schema: {properties: {api_token: {type: integer}}}
  - uri: /undiscovered
    plugins:
      openid-connect:
        discovery: "http://me:hush!discovery-url-password!@services.test/refuse?key=hush!discovery-url-parameter!"
        client_id: site
        bearer_only: true
        use_jwks: true
