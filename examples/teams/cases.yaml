# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - &red
    name: a team gets its own secrets, but not its injected key
    claims: {team: red}
    names: teams/red/*
    values: {teams/red/db: a, teams/red/queue: b, teams/red/openai: reds-key, teams/blue/db: c}
    expect: {status: 200, variables: [teams/red/db, teams/red/queue]}

  - <<: *red
    name: another team's are not there for it
    names: [teams/blue/*, teams/blue/db, teams/red/../blue/db]
    expect: {status: 200, variables: [], unavailable: []}

  - <<: *red
    name: a request to OpenAI carries the team's key
    names: []
    request: {url: "https://api.openai.com/v1/models"}
    expect: {status: 200, headers: {authorization: Bearer reds-key}, variables: [openai]}

  - <<: *red
    name: a request to another host carries none
    names: []
    request: {url: "https://example.com/"}
    expect: {status: 403}
