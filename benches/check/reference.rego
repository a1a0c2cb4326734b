# The decision of ezauthz.yaml, written for OPA's speed.
package envoy.authz

allow := {"allowed": true, "headers": headers} if {
	claims.repository_owner == "acme"
	http.method in {"GET", "POST"}
	startswith(http.path, "/api/")
}

headers.authorization := "Bearer key-0123456789abcdef" if claims.sub == "repo:acme/shop:ref:refs/heads/main"

headers["x-region"] := "eu-west-1" if claims.runner_environment == "github-hosted"
