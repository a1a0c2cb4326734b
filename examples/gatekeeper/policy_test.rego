package wiki_test

import data.wiki

allowed(group, method, path) := result if {
	request := {"method": method, "path": path, "headers": {"Authorization": ["Bearer token"]}}
	result := wiki.allow with input as request with io.jwt.decode as [{}, {"groups": [group]}, ""]
}

test_staff_only_read_the_handbook if {
	allowed("staff", "GET", "/spaces/handbook/pages/leave")
	not allowed("staff", "PUT", "/spaces/handbook/pages/leave")
	not allowed("staff", "GET", "/spaces/engineering/pages/oncall")
}

test_editors_change_pages_and_not_settings if {
	allowed("editors", "PUT", "/spaces/handbook/pages/leave")
	not allowed("editors", "PUT", "/spaces/handbook/settings")
}

test_a_request_needs_a_token if {
	not wiki.allow with input as {"method": "GET", "path": "/spaces/handbook/pages/leave", "headers": {}}
}
