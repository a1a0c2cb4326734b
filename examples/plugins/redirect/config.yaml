envoy: {listen: "127.0.0.1:9080", https_port: 443}
routes:
  - uri: /account/*
    upstream: {nodes: {"127.0.0.1:8080": 1}}
    plugins:
      redirect: {http_to_https: true}
  - uri: /*
    upstream: {nodes: {"127.0.0.1:8080": 1}}
    plugins:
      redirect: {regex_uri: ["^/blog/(.*)", "https://blog.example.com/$1"], ret_code: 301, append_query_string: true}
