# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - name: a repository of acme gets all three parts
    claims: {repository_owner_id: "1234567", repository_id: "456789"}
    expect: {status: 200, variables: [r2/id, r2/secret, r2/session]}

  - name: another owner gets nothing
    claims: {repository_owner_id: "7654321", repository_id: "987654"}
    expect: {status: 200, variables: []}
