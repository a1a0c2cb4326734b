# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - name: main deploys with the key
    request: {method: POST, url: "https://api.example.com/deployments"}
    claims: {repository_id: "456789", event_name: push, ref: refs/heads/main}
    values: {deploy_key: stand-in}
    expect:
      status: 200
      headers: {authorization: Bearer stand-in}
      variables: [deploy_auth]

  - name: another branch does not deploy
    request: {method: POST, url: "https://api.example.com/deployments"}
    claims: {repository_id: "456789", event_name: push, ref: refs/heads/topic}
    expect: {status: 403, reason: "denied:request"}

  - name: no job can read the key
    claims: {repository_id: "456789", event_name: push, ref: refs/heads/main}
    expect: {status: 200, variables: [build/region]}
