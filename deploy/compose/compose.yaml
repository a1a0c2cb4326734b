# Envoy, ezauthz and a stand-in for your upstream. docs/guides/deploy.md says how to run it.
name: ezauthz

x-confined: &confined
  user: "65532:65532"
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

services:
  ezauthz:
    <<: *confined
    image: ezauthz:0.1.0
    build: {context: ../.., dockerfile: deploy/Dockerfile}
    environment:
      CLIENT_KEY: ${CLIENT_KEY:?the key that the caller sends}
      API_KEY: ${API_KEY:?the key that the upstream gets}
    volumes:
      # A folder: a mounted file would not follow an editor's rename, and so never reload.
      - ./ezauthz:/etc/ezauthz:ro
      - socket:/run/ezauthz
    networks: [ezauthz]
    # Requests under way get 20 seconds.
    stop_grace_period: 25s

  envoy:
    <<: *confined
    image: envoyproxy/envoy:v1.40-latest
    command: [envoy, -c, /etc/envoy/envoy.yaml, --disable-hot-restart]
    depends_on: [ezauthz]
    ports: ["127.0.0.1:10000:10000"]
    volumes:
      - ./envoy.yaml:/etc/envoy/envoy.yaml:ro
      - socket:/run/ezauthz
    networks: [proxy]

  # It echoes each request, injected key and all, which a real upstream must never do.
  upstream:
    <<: *confined
    image: traefik/whoami:v1.11
    command: [--port, "8080"]
    networks: [proxy]

networks:
  ezauthz: {}
  proxy: {}

volumes:
  # Whoever mounts this can send a Check, and so read injected secrets.
  socket:
    driver_opts: {type: tmpfs, device: tmpfs, o: "size=1m,uid=65532,gid=65532,mode=0770"}
