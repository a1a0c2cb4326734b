# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - &release
    name: the right code gives the key
    claims: {repository_id: "456789", environment: release}
    values: {totp_secret: GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ}
    now: 2005-03-18T01:58:29Z
    params: {code: "081804"}
    expect: {status: 200, variables: [signing_key]}

  - <<: *release
    name: a wrong code gives nothing
    params: {code: "081805"}
    expect: {status: 200, variables: []}

  - <<: *release
    name: an old code gives nothing
    now: 2005-03-18T02:00:00Z
    expect: {status: 200, variables: []}

  - <<: *release
    name: no code gives nothing
    params: {}
    expect: {status: 200, variables: []}

  - <<: *release
    name: the code alone is not enough
    claims: {repository_id: "456789", event_name: pull_request}
    expect: {status: 200, variables: []}
