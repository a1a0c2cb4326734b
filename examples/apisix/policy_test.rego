package catalog_test

import data.catalog

request(method, key) := {"request": {"method": method, "headers": {"x-api-key": key}}}

test_a_reader_reads if {
	result := catalog with input as request("GET", "demo-reader-key")
	result.allow
	result.headers == {"X-Client": "storefront"}
}

test_a_reader_cannot_delete if {
	result := catalog with input as request("DELETE", "demo-reader-key")
	result.allow == false
	result.reason.error == "storefront may not DELETE"
}

test_an_editor_deletes if {
	catalog.allow with input as request("DELETE", "demo-editor-key")
}

test_an_unknown_key_is_401 if {
	result := catalog with input as request("GET", "guess")
	result.allow == false
	result.status_code == 401
}
