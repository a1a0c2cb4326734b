# From the repository's root: docker build -f deploy/Dockerfile -t ezauthz:0.1.0 .
# For an image that also runs Envoy, add: --target with-envoy -t ezauthz:0.1.0-envoy
# The stages are of one Debian release, since the program links to its C library.
FROM rust:1.95-slim-trixie AS build
WORKDIR /build
COPY Cargo.toml Cargo.lock build.rs ./
# Cargo refuses a manifest whose bench is missing.
COPY benches benches
COPY envoy envoy
COPY proto proto
COPY src src
RUN CARGO_PROFILE_RELEASE_STRIP=true cargo build --release --locked && mkdir /empty

# The C library and CA certificates, with no shell or package manager.
FROM gcr.io/distroless/cc-debian13:nonroot AS alone
COPY LICENSE NOTICE /usr/share/doc/ezauthz/
COPY --from=build /build/target/release/ezauthz /usr/local/bin/ezauthz
# For admin.store.path. A new volume that is mounted here takes this owner.
COPY --from=build --chown=65532:65532 /empty /var/lib/ezauthz
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
WORKDIR /etc/ezauthz
EXPOSE 3501
ENTRYPOINT ["/usr/local/bin/ezauthz"]
CMD ["serve", "-c", "/etc/ezauthz/config.yaml"]

FROM alone AS with-envoy
COPY --from=envoyproxy/envoy:distroless-v1.40-latest /usr/local/bin/envoy /usr/local/bin/envoy
EXPOSE 9080 9443
CMD ["serve", "-c", "/etc/ezauthz/config.yaml", "--with-envoy"]

# The last stage is the default.
FROM alone
