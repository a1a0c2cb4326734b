# Run with: ezauthz test -c with-envoy.yaml with-envoy.cases.yaml
cases:
  - name: the path, the host and a header come from the pattern
    request: {url: "http://localhost/api/v2/orders?page=1&apikey=shop-key"}
    expect:
      status: 200
      headers: {x-version: "2"}
      upstream_request: {method: GET, host: orders.internal, target: "/internal/orders?version=2&page=1"}
  - name: a caller's text stays text
    request: {url: "http://localhost/api/v2/a%3Fadmin=1%23%25%20", headers: {apikey: shop-key}}
    expect: {status: 200, upstream_request: {target: "/internal/a%3Fadmin=1%23%25%20?version=2"}}
  - name: a path that no pattern matches is kept
    request: {url: "http://localhost/api/other", headers: {apikey: shop-key}}
    expect: {status: 200, upstream_request: {target: /api/other}}
  - name: a template and a method
    request: {url: "http://localhost/files?name=a.txt"}
    expect: {status: 200, upstream_request: {method: POST, target: "/public/a.txt?name=a.txt"}}
  - name: a caller cannot leave the folder
    request: {url: "http://localhost/files?name=..%2Fprivate"}
    expect: {status: 400, reason: "invalid:request"}
