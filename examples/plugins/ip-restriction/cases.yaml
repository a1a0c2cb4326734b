# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - name: an address in the range
    request: {url: /admin/, remote_addr: 192.0.2.1}
    expect: {status: 200}

  - name: an IPv6 address in the range
    request: {url: /admin/, remote_addr: "2001:db8::1"}
    expect: {status: 200}

  - name: another address, whatever it claims
    request:
      url: /admin/
      remote_addr: 198.51.100.1
      headers: {x-forwarded-for: 192.0.2.1, x-real-ip: 192.0.2.1}
    expect:
      status: 403
      reason: denied:address
      body: '{"message":"Your IP address is not allowed"}'

  - name: the global rule applies as well
    request: {url: /admin/, remote_addr: 192.0.2.66}
    expect: {status: 403, body: '{"message":"Banned"}'}
