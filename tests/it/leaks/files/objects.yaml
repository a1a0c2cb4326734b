# Bodies by their path below /apisix/admin, in the order in which they are written.
- secrets/vault/stored: {uri: "http://services.test", prefix: kv/gateway, token: "hush!stored-vault-token!"}
- consumer_groups/partners:
    plugins:
      limit-req: {rate: 1, burst: 0, key: remote_addr, policy: redis, redis_host: 127.0.0.1, redis_port: REDIS_PORT, redis_password: "hush!group-redis-password!"}
- consumers/ana:
    username: ana
    plugins:
      key-auth: {key: "hush!stored-api-key!"}
      basic-auth: {username: ana, password: "hush!stored-password!"}
      jwt-auth: {key: ana, secret: "hush!stored-jwt-secret!"}
      hmac-auth: {key_id: ana, secret_key: "hush!stored-hmac-secret!"}
- consumers/ana/credentials/second: {plugins: {key-auth: {key: "hush!stored-credential!"}}}
- upstreams/app: {nodes: {"app:80": 1}, tls: {client_cert: certificate, client_key: "hush!upstream-client-key!"}}
- services/app:
    plugins:
      forward-auth:
        uri: "http://me:hush!stored-url-password!@services.test/verify"
        extra_headers: {authorization: "Bearer hush!stored-extra-header!"}
- plugin_configs/login:
    plugins:
      openid-connect:
        discovery: http://services.test/.well-known/openid-configuration
        client_id: site
        client_secret: "hush!stored-client-secret!"
        session:
          secret: "hush!stored-session-secret!"
          storage: redis
          redis: {port: REDIS_PORT, password: "hush!stored-session-redis-password!"}
- routes/stored:
    uri: /stored
    vars: [[arg_token, "!", "==", "hush!stored-condition!"]]
    plugins: {key-auth: {}}
