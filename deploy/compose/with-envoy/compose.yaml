# ezauthz with Envoy inside, and a stand-in for your upstream. docs/guides/deploy.md says how to run it.
name: ezauthz-gateway

x-confined: &confined
  user: "65532:65532"
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

services:
  gateway:
    <<: *confined
    image: ezauthz:0.1.0-envoy
    build: {context: ../../.., dockerfile: deploy/Dockerfile, target: with-envoy}
    environment:
      CLIENT_KEY: ${CLIENT_KEY:?the key that the caller sends}
      API_KEY: ${API_KEY:?the key that the upstream gets}
    ports: ["127.0.0.1:9080:9080"]
    # A folder: a mounted file would not follow an editor's rename, and so never reload.
    volumes: ["./ezauthz:/etc/ezauthz:ro"]
    # For the sockets between ezauthz and Envoy.
    tmpfs: ["/tmp:size=1m,mode=1777"]
    # Requests under way get 20 seconds.
    stop_grace_period: 25s

  # It echoes each request, injected key and all, which a real upstream must never do.
  upstream:
    <<: *confined
    image: traefik/whoami:v1.11
    command: [--port, "8080"]
