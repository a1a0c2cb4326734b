# Run with: ezauthz test -c config.yaml cases.yaml
cases:
  - {name: one passes and four queue, request: {url: /}, repeat: 5, expect: {status: 200}}
  - {name: the queue is full, request: {url: /}, after: 0s, expect: {status: 429}}
  - {name: half a second frees one place, request: {url: /}, after: 500ms, expect: {status: 200}}
  - {name: and no more, request: {url: /}, after: 0s, expect: {status: 429}}
