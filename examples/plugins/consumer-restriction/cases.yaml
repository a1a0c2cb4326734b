# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - name: the anonymous consumer reads
    request: {url: /orders}
    expect: {status: 200, consumer: guest}

  - name: the anonymous consumer does not delete
    request: {method: DELETE, url: /orders}
    expect: {status: 403, body: '{"message":"The consumer_name is forbidden."}'}

  - name: a listed consumer deletes
    request: {method: DELETE, url: /orders, headers: {apikey: shop-key}}
    expect: {status: 200, consumer: shop}

  - name: an unlisted consumer has no method
    request: {url: /orders, headers: {apikey: billing-key}}
    expect: {status: 403, reason: denied:consumer}

  - name: a member of the listed group
    request: {url: /invoices, headers: {apikey: billing-key}}
    expect: {status: 200, consumer: billing}

  - name: a member of another group
    request: {url: /invoices, headers: {apikey: shop-key}}
    expect: {status: 403, body: '{"message":"The consumer_group_id is forbidden."}'}
