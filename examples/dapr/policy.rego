package http

scopes := {"GET": "invoices.read", "POST": "invoices.write"}

# The token's claims, if it is signed with TOKEN_KEY, is meant for us and has not expired.
caller := claims if {
	key := opa.runtime().env.TOKEN_KEY
	key != ""
	["Bearer", token] = split(input.request.headers.Authorization, " ")
	[true, _, claims] = io.jwt.decode_verify(token, {"secret": key, "alg": "HS256", "aud": "invoices"})
}

default allow := false

allow := {"allow": true, "additional_headers": {"X-Caller": caller.sub}} if {
	input.request.path_parts[0] == "invoices"
	scopes[input.request.method] in split(caller.scope, " ")
}

allow := {"status_code": 401, "additional_headers": {"WWW-Authenticate": "Bearer"}} if not caller
