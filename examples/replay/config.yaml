policy: |
  teams := {"acme/shop": "shop", "acme/billing": "billing", "acme/invoices": "billing"}

  allow.inject("deploy_key") if teams[claims.repository] in {"shop", "billing"}

variables:
  deploy_key: {value: {env: DEPLOY_KEY}, header: x-api-key, hosts: [deploy.example.com]}

audience: https://ezauthz.example.com
issuers:
  github: {issuer: "https://token.actions.githubusercontent.com"}

decision_log: {path: decisions.jsonl, include_input: true}
shadow: {config: candidate.yaml}
