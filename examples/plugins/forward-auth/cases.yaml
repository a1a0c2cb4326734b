# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - name: the service names the user
    request: {url: /, headers: {cookie: session=some-session, x-user-id: "1"}}
    replies:
      - {url: "https://auth.example.com/verify", headers: {x-user-id: "7", x-internal: a}}
    expect: {status: 200, headers: {x-user-id: "7", x-internal: null}}

  - name: the service names no user, so the upstream sees none
    request: {url: /, headers: {x-user-id: "1"}}
    replies:
      - {url: "https://auth.example.com/verify", status: 204}
    expect: {status: 200, headers: {x-user-id: null}}

  - name: the service sends the client to log in
    request: {url: /}
    replies:
      - url: https://auth.example.com/verify
        status: 302
        headers: {location: /login, x-internal: a}
        body: Log in
    expect:
      status: 302
      reason: denied:forward-auth
      body: Log in
      headers: {location: /login, x-internal: null}
