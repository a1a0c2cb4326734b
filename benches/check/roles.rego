# An ordinary policy: a caller has roles, and a role has methods on paths.
package envoy.authz

roles := {"acme": ["billing", "support", "deployer"], "stranger": ["billing"]}

permissions := {
	"billing": [
		{"methods": ["GET"], "path": "/invoices/*"},
		{"methods": ["GET", "POST"], "path": "/payments/**"},
		{"methods": ["POST"], "path": "/refunds"},
	],
	"support": [
		{"methods": ["GET", "PATCH"], "path": "/tickets/*"},
		{"methods": ["GET"], "path": "/customers/*"},
		{"methods": ["POST"], "path": "/tickets/*/replies"},
	],
	"deployer": [
		{"methods": ["POST", "DELETE"], "path": "/releases/*"},
		{"methods": ["GET"], "path": "/status"},
		{"methods": ["GET", "POST"], "path": "/api/**"},
	],
}

permitted if {
	some role in roles[claims.repository_owner]
	some permission in permissions[role]
	http.method in permission.methods
	glob.match(permission.path, ["/"], split(http.path, "?")[0])
}

allow := {"allowed": true, "headers": {"x-owner": claims.repository_owner}} if permitted
