package envoy.authz

import input.attributes.request.http

# The claims of the `session` cookie, if the shop has signed it and it has not expired.
session := claims if {
	key := opa.runtime().env.SESSION_KEY
	key != ""
	[[_, token]] := regex.find_all_string_submatch_n(`(?:^|; )session=([^;]+)`, http.headers.cookie, -1)
	[true, _, claims] = io.jwt.decode_verify(token, {"secret": key, "alg": "HS256"})
}

permitted if {
	http.method == "GET"
	input.parsed_path == ["customers", session.sub, "orders"]
}

permitted if {
	http.method == "POST"
	input.parsed_path == ["customers", session.sub, "orders"]
	input.parsed_body.quantity in numbers.range(1, 10)
}

allow := {
	"allowed": true,
	"headers": {"x-customer": session.sub},
	"request_headers_to_remove": ["cookie"],
	"response_headers_to_add": {"cache-control": "private"},
} if {
	permitted
} else := {"allowed": false, "body": "not your order, or too large"} if {
	session
} else := {
	"allowed": false,
	"http_status": 401,
	"headers": {"set-cookie": ["session=; Path=/; Max-Age=0", "cart=; Path=/; Max-Age=0"]},
	"body": "sign in again",
}
