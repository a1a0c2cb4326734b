package wiki

grants := [
	{"group": "staff", "methods": {"GET"}, "path": "/spaces/handbook/**"},
	{"group": "engineering", "methods": {"GET", "PUT"}, "path": "/spaces/engineering/**"},
	{"group": "editors", "methods": {"PUT"}, "path": "/spaces/*/pages/*"},
]

# The token is not verified here: the route's `ezoidc` plugin has done that.
groups := claims.groups if {
	[header] := input.headers.Authorization
	["Bearer", token] = split(header, " ")
	[_, claims, _] := io.jwt.decode(token)
}

default allow := false

allow if {
	some grant in grants
	grant.group in groups
	input.method in grant.methods
	glob.match(grant.path, ["/"], input.path)
}
