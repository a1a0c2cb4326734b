# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - name: a stranger is sent to log in
    request: {url: "http://localhost/dashboard"}
    secrets: &secrets
      $env://OIDC_CLIENT_SECRET: secret-of-the-site
      $env://OIDC_SESSION_SECRET: sixteen-characters-or-more
    expect: {status: 302, reason: denied:login}

  - name: the dashboard gets its token for someone in ops
    request: {url: "http://localhost/dashboard"}
    claims: {sub: operator, groups: [ops]}
    secrets: *secrets
    expect: {status: 200, variables: [dashboard_token]}

  - name: and for nobody else
    request: {url: "http://localhost/dashboard"}
    claims: {sub: seller, groups: [sales]}
    secrets: *secrets
    expect: {status: 403, reason: denied:variables}

  - name: ops is refused on the route for sales
    request: {url: "http://localhost/sales"}
    claims: {sub: operator, groups: [ops]}
    secrets: *secrets
    expect: {status: 403, reason: denied:consumer}
