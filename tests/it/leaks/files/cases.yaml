# Each fails, since only a failure prints the differences and the explanation.
cases:
  - name: a Check
    request:
      url: http://api.example.com/all?apikey=hush!case-parameter!
      headers: {cookie: "id=hush!case-cookie!", apikey: "hush!case-header!"}
    claims: {iss: ci, sub: job}
    expect: {status: 418, headers: {x-ezoidc-literal: other, x-ezoidc-env: other}}
  - name: a Variables call
    claims: {iss: ci, sub: job}
    expect: {status: 418, variables: []}
