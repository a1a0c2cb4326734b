# Goes in .github/workflows/ of acme/shop. The repository holds no secret.
name: deploy
on:
  push:
    branches: [main]

permissions:
  id-token: write

env:
  EZAUTHZ_URL: https://ezauthz.example.com
  API_URL: https://api.example.com

jobs:
  build:
    # A runner, or a `container`, that has ezauthz on its PATH.
    runs-on: [self-hosted, linux]
    steps:
      - name: Export the build settings to the later steps
        run: ezauthz variables github --host "$EZAUTHZ_URL" --audience https://ezauthz.example.com --require build/region
      - name: Build
        run: echo "building for $REGION"

  # This job needs only curl. It holds the token itself, to show it to Envoy.
  deploy:
    needs: build
    runs-on: ubuntu-latest
    steps:
      - name: Deploy with the job's own token
        shell: bash
        run: |
          token=$(curl -fsS -H "Authorization: Bearer $ACTIONS_ID_TOKEN_REQUEST_TOKEN" \
            "$ACTIONS_ID_TOKEN_REQUEST_URL&audience=https://ezauthz.example.com" |
            python3 -c 'import json, sys; print(json.load(sys.stdin)["value"])')
          echo "::add-mask::$token"

          # The variables that this job may read.
          curl -fsS -H "Authorization: Bearer $token" "$EZAUTHZ_URL/ezoidc/1.0/variables"

          # Envoy swaps the token for the deploy key.
          curl -fsS -H "Authorization: Bearer $token" -X POST "$API_URL/deployments"
