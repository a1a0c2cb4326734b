# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - name: plain HTTP goes to HTTPS
    request: {url: "http://shop.example.com/account/a%20b?tab=1"}
    expect: {status: 301, headers: {location: "https://shop.example.com/account/a%20b?tab=1"}}
  - name: a POST stays a POST
    request: {method: POST, url: "http://shop.example.com/account/"}
    expect: {status: 308}
  - name: a capture stays text
    request: {url: "http://shop.example.com/blog/what%3F?page=2"}
    expect: {status: 301, headers: {location: "https://blog.example.com/what%3F?page=2"}}
  - name: other paths go upstream
    request: {url: "http://shop.example.com/orders"}
    expect: {status: 200, upstream: "127.0.0.1:8080"}
