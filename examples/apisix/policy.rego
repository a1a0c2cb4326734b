package catalog

# By the SHA-256 of each key. These are `demo-reader-key` and `demo-editor-key`: replace them.
clients := {
	"cc551f29bff81915d8d2765567f3c5f73f4b9ebc70f37757eefe31734bde1421": {"name": "storefront", "methods": {"GET", "HEAD"}},
	"5435c4e8c19ef1623c819a90a2b8184da1dbb2dea68aef2984556303003c40ff": {"name": "back-office", "methods": {"GET", "HEAD", "PUT", "DELETE"}},
}

client := clients[crypto.sha256(input.request.headers["x-api-key"])]

default allow := false

allow if input.request.method in client.methods

status_code := 401 if not client

reason := {"error": "the API key is missing or unknown"} if not client

reason := {"error": sprintf("%s may not %s", [client.name, input.request.method])} if {
	client
	not allow
}

# These go upstream on an allow, and to the caller on a denial.
headers := {"X-Client": client.name} if allow

headers := {"Content-Type": "application/json"} if not allow
