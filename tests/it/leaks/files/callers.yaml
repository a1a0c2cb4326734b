policy: |
  allow.request if {
    print("warn: ezoidc saw", input, base64.encode(json.marshal(input.request.headers)))
    input.request.headers != {}
    not input.request.query.refuse
  }

secrets:
  - {id: vault/main, uri: "http://services.test", prefix: kv/gateway, token: "hush!secrets-vault-token!"}
  - {id: vault/refusing, uri: "http://services.test/refuse", prefix: kv, token: "hush!refused-vault-token!"}
  - {id: vault/down, uri: "http://me:hush!vault-url-password!@closed.test", prefix: kv, token: "hush!unsent-vault-token!"}
vault: {host: "http://services.test", token: "hush!jwt-vault-token!"}

plugin_configs:
  - id: prints
    plugins:
      opa:
        policy: prints
        with_consumer: true
        with_route: true
        rego: |
          package prints
          allow if {
            print("warn: opa saw", input)
            [input.request.headers, input.request.query, input.route] == input.request.query.refuse
          }
          allow if not input.request.query.refuse

routes:
  - {uri: /token, plugins: {ezoidc: {token_from: [bearer, basic, {header: x-own}, {query: own}, {cookie: own}]}}}
  - {uri: /key, plugin_config_id: prints, plugins: {key-auth: {}}}
  - {uri: /own-key, plugin_config_id: prints, plugins: {key-auth: {header: x-pin, query: p}}}
  - {uri: /tenant, plugins: {key-auth: {}, ezoidc: {identity: consumer}}}
  - {uri: /basic, plugin_config_id: prints, plugins: {basic-auth: {}}}
  - {uri: /jwt, plugin_config_id: prints, plugins: {jwt-auth: {}}}
  - {uri: /hmac, plugin_config_id: prints, plugins: {hmac-auth: {}}}
  - {uri: /guest, plugin_config_id: prints, plugins: {key-auth: {anonymous_consumer: guest}}}
  - uri: /multi
    plugins:
      multi-auth: {auth_plugins: [{basic-auth: {}}, {jwt-auth: {}}, {hmac-auth: {}}, {key-auth: {}}]}
  - {uri: /apisix/plugin/jwt/sign, plugins: {public-api: {}, key-auth: {}}}
  - uri: /matched
    vars: [[http_x_api_key, "==", "hush!route-condition!"]]
    plugins: {}
  - {uri: /blocked, plugins: {uri-blocker: {block_rules: ["apikey=.+"]}}}
  - {uri: /dry-run, plugins: {uri-blocker: {block_rules: ["apikey=.+"], _meta: {dry_run: true}}}}
  - {uri: /counted, plugins: {limit-count: {count: 1, time_window: 600, key: http_apikey}}}
  - uri: /redis
    plugins:
      limit-count: {count: 1, time_window: 600, policy: redis, redis_host: 127.0.0.1, redis_port: REDIS_PORT, redis_password: "hush!redis-password!"}
  - uri: /redis-down
    plugins:
      limit-count: {count: 1, time_window: 600, policy: redis, redis_host: 127.0.0.1, redis_port: CLOSED_PORT, redis_password: "hush!unsent-redis-password!"}
  - uri: /cluster
    plugins:
      limit-req: {rate: 1, burst: 0, key: remote_addr, policy: redis-cluster, redis_cluster_nodes: ["127.0.0.1:REDIS_PORT"], redis_password: "hush!cluster-password!"}
  - uri: /sentinel
    plugins:
      limit-count:
        count: 1
        time_window: 600
        policy: redis-sentinel
        redis_sentinels: [{host: 127.0.0.1, port: REDIS_PORT}]
        redis_master_name: main
        sentinel_password: "hush!sentinel-password!"
  - uri: /service
    plugins:
      forward-auth:
        uri: "http://services.test/verify?api_key=hush!forward-auth-url!"
        request_headers: [authorization]
        extra_headers: {x-service-key: "hush!forward-auth-header!"}
        upstream_headers: [x-granted]
  - uri: /remote
    plugins:
      opa: {host: "http://me:hush!opa-url-password!@services.test", policy: remote}

consumers:
  - username: guest
  - username: shop
    plugins:
      key-auth: {key: "hush!api-key!"}
      basic-auth: {username: shop, password: "hush!basic-password!"}
      jwt-auth: {key: shop, secret: "hush!jwt-secret!"}
      hmac-auth: {key_id: shop, secret_key: "hush!hmac-secret!"}
  - {username: vaulted, plugins: {jwt-auth: {key: vaulted, vault: {}}}}

credentials:
  - {id: shop/credentials/expired, expires_at: 2020-01-01, plugins: {key-auth: {key: "hush!expired-key!"}}}
  - {id: shop/credentials/env, plugins: {key-auth: {key: "$env://REFERRED"}}}
  - {id: shop/credentials/field, plugins: {key-auth: {key: "$env://FIELDS/word"}}}
  - {id: shop/credentials/expanded, plugins: {key-auth: {key: "${{EXPANDED}}"}}}
  - {id: shop/credentials/vault, plugins: {key-auth: {key: "$secret://vault/main/shop/word"}}}
  - {id: shop/credentials/refused, plugins: {key-auth: {key: "$secret://vault/refusing/shop/word"}}}
  - {id: shop/credentials/down, plugins: {key-auth: {key: "$secret://vault/down/shop/word"}}}
  - id: shop/credentials/unusable
    plugins: {jwt-auth: {key: unusable, base64_secret: true, secret: "$secret://vault/main/shop/word"}}
