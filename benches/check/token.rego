# What every workload's OPA policy starts with. The benchmark provides `data.trust`.
package envoy.authz

http := input.attributes.request.http

claims := payload if {
	[valid, _, payload] := io.jwt.decode_verify(trim_prefix(http.headers.authorization, "Bearer "), data.trust)
	valid
}

default allow := {"allowed": false}
