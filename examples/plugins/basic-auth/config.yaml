routes:
  - uri: /*
    plugins:
      basic-auth: {realm: reports, hide_credentials: true}

consumers:
  - username: reporting
    plugins:
      basic-auth: {username: svc, password: "$env://SVC_PASSWORD"}
