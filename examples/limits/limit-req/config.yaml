# Two requests a second from each address. Four more may queue, for two seconds at most.
routes:
  - uri: /*
    plugins:
      limit-req: {rate: 2, burst: 4, key: remote_addr, rejected_code: 429}
