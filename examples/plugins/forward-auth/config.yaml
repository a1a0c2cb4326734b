routes:
  - uri: /*
    plugins:
      forward-auth:
        uri: https://auth.example.com/verify
        request_headers: [Authorization, Cookie]
        upstream_headers: [X-User-Id]
        client_headers: [Location, Set-Cookie]
