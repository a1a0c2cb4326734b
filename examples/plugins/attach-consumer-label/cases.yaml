# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - name: a label replaces the client's header, and a missing one removes it
    request: {url: /, headers: {apikey: shop-key, x-plan: gold, x-team: admins}}
    expect: {status: 200, headers: {x-plan: free, x-team: null}}

  - name: a stranger is refused first
    request: {url: /, headers: {x-plan: gold}}
    expect: {status: 401, reason: invalid:credential}
