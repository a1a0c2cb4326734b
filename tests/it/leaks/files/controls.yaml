policy: |
  allow.request if input.request.method == "GET"
  allow.read("public") if subject == "hush!subject!"
  allow.read("hush!misspelt-name!") if subject == "job"
  define.public.value := read("public") if print("info:", hex.encode(read("public")))

variables:
  public: {value: "hush!public!", redact: false}

routes:
  - {id: all, uri: /*, desc: "hush!description!", plugins: {ezoidc: {}}}
  - {uri: /refused, plugins: {uri-blocker: {block_rules: [.], rejected_msg: "hush!message!"}}}
