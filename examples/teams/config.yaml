# One entry and one rule serve every team. A job reads its own team's secrets:
#
#     ezauthz variables exec --name 'teams/red/*' -- ./deploy
#
# Its team's OpenAI key is in the same folder of Vault, and is only ever injected.
audience: https://ezauthz.example.com
issuers:
  company: {issuer: https://login.example.com}

policy: |
  allow.read(name) if startswith(name, $"teams/{claims.team}/")

  # Because this definition is injected, the rule above does not return what it reads.
  allow.inject("openai") if claims.team
  define.openai.value := read($"teams/{claims.team}/openai")

variables:
  "teams/{team}/{name}":
    value: {vault: "secret/teams/{team}/{name}#value"}
    export: "TEAM_{name}"
    cache_ttl: 1m
  openai: {as: bearer, hosts: [api.openai.com]}
