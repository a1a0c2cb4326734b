package envoy.authz_test

import data.envoy.authz

decide(method, customer, body, signing_key) := result if {
	jwk := {"kty": "oct", "k": base64url.encode_no_pad(signing_key)}
	token := io.jwt.encode_sign({"alg": "HS256"}, {"sub": "c-17"}, jwk)
	request := {
		"attributes": {"request": {"http": {"method": method, "headers": {"cookie": concat("", ["cart=1; session=", token])}}}},
		"parsed_path": ["customers", customer, "orders"],
		"parsed_body": body,
	}
	result := authz.allow with input as request with opa.runtime as {"env": {"SESSION_KEY": "test-key"}}
}

test_customers_see_their_own_orders if {
	decide("GET", "c-17", null, "test-key").headers == {"x-customer": "c-17"}
	decide("GET", "c-18", null, "test-key").allowed == false
}

test_an_order_has_ten_items_at_most if {
	decide("POST", "c-17", {"quantity": 10}, "test-key").allowed
	decide("POST", "c-17", {"quantity": 11}, "test-key").allowed == false
	decide("POST", "c-17", null, "test-key").allowed == false
}

test_a_forged_session_is_cleared if {
	result := decide("GET", "c-17", null, "other-key")
	result.http_status == 401
	count(result.headers["set-cookie"]) == 2
}
