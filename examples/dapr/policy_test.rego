package http_test

decide(method, changes) := result if {
	claims := object.union({"sub": "billing", "aud": "invoices", "scope": "invoices.read"}, changes)
	token := io.jwt.encode_sign({"alg": "HS256"}, claims, {"kty": "oct", "k": base64url.encode_no_pad("test-key")})
	request := {
		"method": method,
		"path_parts": ["invoices", "7"],
		"headers": {"Authorization": concat(" ", ["Bearer", token])},
	}
	result := data.http.allow with input.request as request with opa.runtime as {"env": {"TOKEN_KEY": "test-key"}}
}

test_the_read_scope_reads if {
	decide("GET", {}) == {"allow": true, "additional_headers": {"X-Caller": "billing"}}
}

test_writing_needs_its_own_scope if {
	decide("POST", {}) == false
	decide("POST", {"scope": "invoices.read invoices.write"}).allow
}

test_an_expired_or_foreign_token_is_401 if {
	decide("GET", {"exp": 1}).status_code == 401
	decide("GET", {"aud": "payroll"}).status_code == 401
}
