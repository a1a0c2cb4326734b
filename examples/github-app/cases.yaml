# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - name: a job of acme gets a token, and not the key
    claims: {repository_owner_id: "1234567"}
    expect: {status: 200, variables: [github_token]}

  - name: another owner gets nothing
    claims: {repository_owner_id: "7654321"}
    expect: {status: 200, variables: []}

  - name: a request fails while GitHub does
    request: {url: "https://api.github.com/repos/acme/shared"}
    claims: {repository_owner_id: "1234567"}
    minted: {github_app_installation_token: null}
    expect: {status: 503, reason: "unavailable:variable"}
