global_rules:
  - id: banned
    plugins:
      ip-restriction: {blacklist: [192.0.2.66], message: Banned}

routes:
  - uri: /admin/*
    plugins:
      ip-restriction: {whitelist: [192.0.2.0/24, "2001:db8::/32"]}
