# Values for Istio's `istiod` chart. In an IstioOperator, they go under `spec`.
meshConfig:
  extensionProviders:
    - name: ezauthz
      envoyExtAuthzGrpc:
        # With its namespace, so that no other namespace's ServiceEntry can stand in for it.
        service: ezauthz/ezauthz.ezauthz.svc.cluster.local
        port: 9191
        # Istio's default is 10 minutes.
        timeout: 5s
        failOpen: false
        statusOnError: "503"
  # The gateway routes on the path that the policy sees.
  pathNormalization: {normalization: MERGE_SLASHES}
  defaultConfig:
    proxyHeaders:
      # Keeps the names of pods from third parties.
      metadataExchangeHeaders: {mode: IN_MESH}
