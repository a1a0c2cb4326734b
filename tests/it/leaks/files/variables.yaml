policy: |
  name_asked := input.request.path_parts[0]

  allow.inject(name) if name == name_asked
  allow.inject(name) if {
    name_asked == "all"
    name in {"literal", "string", "env", "file", "defined", "from_data", "from_module"}
  }
  allow.internal(name) if name in {"literal", "string", "env", "file", "json"}
  allow.internal(name) if name in {"ssm", "kubernetes", "vault"}
  allow.read("public") if subject == "job"
  allow.read(name) if {
    subject == "job"
    name == params.name
    name in {"stores", "printed", "number", "conflict", "failing", "unreadable", "mistyped"}
  }

  allow.read(name) if startswith(name, $"members/{subject}/")
  define.member.value := read($"members/{subject}/key") if show(read($"members/{subject}/key"))

  show(text) if print(
    "warn: shown", text, base64.encode(text), base64url.encode_no_pad(concat(":", ["me", text])),
    hex.encode(text), urlquery.encode(text), json.marshal({"in": text}), [{text}],
  )

  define.defined.value := "hush!definition-literal!"
  define.from_data.value := data.stock.word
  define.from_module.value := data.vault.word

  define.printed.value := "done" if {
    every name in ["literal", "string", "env", "file", "public"] { show(read(name)) }
    show(json.unmarshal(read("json")).word)
  }
  define.stores.value := "done" if {
    every name in ["ssm", "kubernetes", "vault"] { show(read(name)) }
  }

  define.number.value := to_number(read("env"))
  define.mistyped.value := {read("env"): [read("file")]}
  define.unreadable.value := read(read("env"))
  define.two_lines.value := concat("\n", [read("env"), "hush!definition-no-header!"])
  define.unmet.value := "hush!definition-unmet!" if read("literal") == read("env")

  either := read("env")
  either := read("literal")
  define.conflict.value := either

  keyed[read("env")] := read("literal")
  keyed[read("env")] := read("string")
  define.keys.value := json.marshal(keyed)

  failures contains regex.match(concat("", ["(", read("env")]), "")
  failures contains time.parse_rfc3339_ns(read("env"))
  failures contains json.unmarshal(read("env"))
  failures contains yaml.unmarshal(concat("", ["*", read("env")]))
  failures contains net.cidr_contains(read("env"), read("file"))
  failures contains io.jwt.decode(read("env"))
  failures contains units.parse(read("env"))
  failures contains read("env") + 1
  define.failing.value := "done" if count(failures) > 0

policy_files: [library]

variables:
  public: {value: "hush!public!", redact: false}
  literal: "hush!variable-literal!"
  string: {value: {string: "hush!variable-string!"}}
  json: '{"word": "hush!variable-json-member!"}'
  env: {value: {env: VALUE}}
  file: {value: {file: value.txt}}
  ssm: {value: {aws.ssm: /ssm}}
  kubernetes: {value: {kubernetes.secret: app/word}}
  vault: {value: {vault: kv/app#word}}
  "members/{caller}/key": {value: {env: "MEMBER_{caller}"}}
  "members/{caller}/vault/{field}": {value: {vault: "kv/{caller}/app#{field}"}}
  no_field: {value: {vault: kv/app#absent}}
  no_key: {value: {kubernetes.secret: app/absent}}

routes:
  - {uri: /*, plugins: {ezoidc: {}}}
  - {uri: /all/body, plugins: {ezoidc: {mode: body}}}
