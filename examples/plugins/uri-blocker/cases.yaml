# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - name: no rule matches
    request: {url: "/docs/.git/?q=debug"}
    expect: {status: 200}

  - name: a path in another letter case
    request: {url: /.GIT/config}
    expect: {status: 403, reason: denied:uri, body: '{"error_msg":"Not here"}'}

  - name: an encoded path
    request: {url: /%2egit/config}
    expect: {status: 403}

  - name: an encoded query
    request: {url: "/?a=1&%64ebug=1"}
    expect: {status: 403}
