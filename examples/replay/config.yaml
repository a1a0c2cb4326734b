policy: |
  # The recorded tokens have only names. With real ones, go by `repository_id`, which cannot be taken over.
  teams := {"acme/shop": "shop", "acme/billing": "billing", "acme/invoices": "billing"}

  allow.inject("deploy_key") if teams[claims.repository] in {"shop", "billing"}

variables:
  deploy_key: {value: {env: DEPLOY_KEY}, header: x-api-key, hosts: [deploy.example.com]}

audience: https://ezauthz.example.com
issuers:
  github: {issuer: "https://token.actions.githubusercontent.com"}

decision_log: {path: decisions.jsonl, include_input: true}
shadow: {config: candidate.yaml}
