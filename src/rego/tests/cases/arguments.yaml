# Arguments for the comparison of builtins with OPA. `@name` draws from another pool.
pools:
  any: ['null', 'true', 'false', '@number', '@number', '@word', '@word', '@array', '@set', '@object']
  number: ['0', '1', '2', '3', '-1', '-7', '10', '255', '0.5', '-0.5', '-2.5', '1.25', '1234567', '1099511627776']
  integer: ['@number', '9007199254740993', '-9223372036854775807']
  small: ['0', '1', '2', '3', '5', '-1', '-3', '10', '1.5']
  base: ['2', '8', '10', '16', '3']
  divisor: ['0', '1', '-1', '2', '4', '0.5']
  word: ['""', '"a"', '"b"', '"ab"', '"A b"', '"1"', '"é"', '"<a&b>"', '"no"', '"a: b"', '"a\nb"']
  array: ['[]', '[1]', '[3, 1, 2]', '["a", "b"]', '["b", 1, null]', '[[1], [2, [3]]]', '[{"a": 1}, {"a": {"b": 2}}]', '[0.5, 2]']
  set: ['set()', '{1}', '{1, 2, 3}', '{"a", "b"}', '{"a", 2}', '{[1], {1}}']
  sets: ['set()', '{{1}}', '{{1, 2}, {2, 3}}', '{set(), {1}}', '{{1}, 1}']
  object: ['{}', '{"a": 1}', '{"a": {"b": 1, "c": [1, 2]}, "d": null}', '{"a": {"b": 2}}', '{"b": "x", "a": "y"}', '{"a": {1, 2}}', '{1: 2}', '{"a/b": 1, "0": [{"a": 1}]}']
  objects: ['[]', '[{"a": 1}]', '[{"a": {"b": 1}}, {"a": {"c": 2}}, {"d": 1}]', '[{"a": {"b": 1}}, {"a": 1}, {"a": {"c": 2}}]', '[1]']
  collection: ['@array', '@set', '@object']
  list: ['@array', '@set']
  key: ['"a"', '"z"', '1', '[]', '["a"]', '["a", "b"]', '["a", "c", 1]', '["a", "c", "1"]', '["a", 1]', '["d"]']
  paths: ['[]', '["a"]', '["a/b"]', '{"/a/c/0", "d"}', '[["a", "c", 1]]', '["a~1b"]', '["a", "a/b"]', '[""]', '["0/0/a"]', '["z/y"]', '[1]']
  patch:
    - '[]'
    - '[{"op": "add", "path": "/a/z", "value": 1}]'
    - '[{"op": "add", "path": "/a/c/-", "value": 1}]'
    - '[{"op": "add", "path": ["a", "c", 0], "value": 1}]'
    - '[{"op": "remove", "path": "a"}]'
    - '[{"op": "replace", "path": "", "value": 2}]'
    - '[{"op": "move", "from": "/a", "path": "/b"}]'
    - '[{"op": "copy", "from": "/a", "path": "/a/b"}]'
    - '[{"op": "test", "path": "/a", "value": 1}]'
    - '[{"op": "other", "path": "/a"}]'
  graph: ['{}', '{"a": ["b"], "b": {"c"}, "c": []}', '{"a": ["b", "z"], "b": ["a"]}', '{"a": null, "b": ["b"]}', '{"a": ["b", "c"], "b": ["d"], "c": ["d"], "d": []}']
  texts: ['@text', '["a", "é"]', '{"ab", "b"}', '[]', '[""]', '[1]']
  replacements: ['{}', '{"a": "b", "b": "a"}', '{"a": "1", "ab": "2"}', '{"": "-"}', '{"é": "", " ": "a"}', '{"a": 1}']
  delimiters: ['[]', 'null', '["/"]', '["/"]', '["."]', '["ab"]']
  operands: ['[]', '["a"]', '[1]', '[-42]', '[1.5]', '[0.00001]', '[1234567.5]', '["é\n", 2]', '[true, null]', '[[1, "a"], {"k": {2}}]', '[65, "b", 3]']
  # OPA caches a template without its delimiters, so one run can use only one pair.
  open: ['"{"']
  close: ['"}"']
  indent: ['{}', '{"pretty": true}', '{"indent": "  "}', '{"prefix": ">"}', '{"pretty": false, "indent": " "}', '{"other": 1}']
  encoded: ['@base64', '"YQ=="', '"YQ"', '"YWI="', '"YR=="', '"w6k="', '"Pz8_"', '"Pz8/"', '"YW\nJj"']
  json: ['@jsonish', '"{\"a\": [1, 2.5, null], \"a\": 2}"', '" [1] "', '"1e2"', '"\"\\u00e9\""', '"123456789012345678"', '"{\"a\": {\"b\": true}}"']
  yaml: ['"{\"a\": [1, null]}"', '"["', '""', '"1e2"', '"- -0b11\n- 08\n- .5\n- 1.\n- 1:2\n- +1"', '"a: 1\nb: [x, 2.5]"', '"a: yes\nb: No\nc: ~"', '"- 010\n- 0x1f\n- 1_000"', '"1: a"', '"a: &x 1\nb: *x"', '"a: 1\n---\nb: 2"', '"a: b: c"', '"a: 2024-01-01"', '"a: |\n  é"', '"a: >\n  x\n  y\n"', '"a: |\n  x\n# c"', '"a: |\n  x\n  "', '"a: !!int ''12''"', '"a: {x: 1}\nb: {<<: {y: 2}}"']
  address: ['"10.0.0.0/8"', '"10.1.2.3"', '"10.1.2.3/16"', '"10.1.0.0/24"', '"0.0.0.0/0"', '"::/0"', '"fd00::/8"', '"fd00::1"', '"::ffff:10.1.2.3"', '"::ffff:10.0.0.0/104"', '"10.0.0.0/33"', '"010.0.0.0/8"', '"10.0.0.0/08"', '"x"']
  subnet: ['"10.0.0.5/30"', '"10.0.0.5/32"', '"fd00::/126"', '"::ffff:10.0.0.0/127"', '"10.0.0.5"']
  addresses: ['@address', '[]', '["10.0.0.0/25", "10.0.0.128/25", "10.0.1.0/24"]', '{"10.1.2.3", "192.168.1.1", "172.16.0.1"}', '["fd00::/9", "fd80::/9", "10.0.0.0/8"]', '{"a": "10.0.0.0/8", "b": ["10.1.0.0/16", 1]}', '{["10.0.0.0/8", "x"]}', '["fd00::1"]', '[1]']
  version: ['"1.0.0"', '"1.2.3"', '"1.10.0"', '"1.0.0-rc.1"', '"1.0.0-rc.a"', '"1.0.0-rc"', '"1.0.0+b"', '"1.0.0+c"', '"v1.0.0"', '"1.0"', '"01.0.0"', '"1.0.0-01"', '"1.0.0-"', '"1.0.0-a..b"', '"1.0.0-2"', '"1.0.0-10"']
  instant: ['0', '1700000000123456789', '1709164800000000000', '1711846800000000000', '-1', '1706659200000000000', '1.5']
  zoned: ['@instant', '[1700000000000000000, "UTC"]', '[1711846800000000000, "Europe/Paris"]', '[1700000000000000000, ""]', '[0, "Nowhere"]', '[0]', '[]']
  formatted: ['@zoned', '[1700000000123000000, "Asia/Kolkata", "RFC822Z"]', '[1700000000000000000, "UTC", "2006-01-02 3:04PM Mon Jan _2"]', '[1700000000000000000, "America/New_York", "RFC1123"]', '[1700000000120000000, "Asia/Dubai", "January Monday 002 __2 06 1 4 5 pm .000 ,999 -07 Z070000 MST _2006 Month"]']
  layout: ['"2006-01-02"', '"RFC3339"', '"2006-01-02T15:04:05Z07:00"', '"RFC822Z"', '"Jan 2 2006"', '"RFC1123"', '"RFC3339Nano"', '"2006 002 3:04:05.000 PM"']
  date: ['"2024-02-29"', '"2023-02-29"', '"2024-01-02T03:04:05Z"', '"2024-01-02T03:04:05.5+02:00"', '"2024-01-02t03:04:05z"', '"2024-01-02 03:04:05Z"', '"2024-01-02T03:04:60Z"', '"9999-01-01T00:00:00Z"', '"02 Jan 24 03:04 -0700"', '"Mar 5 2021"', '"mar  05 2021"', '"Tue, 14 Nov 2023 17:13:20 EST"', '"2024 060 12:01:02.345 AM"', '"2024-01-02T3:04:05,5-00:30"', '""']
  uuid: ['"6ba7b810-9dad-11d1-80b4-00c04fd430c8"', '"f47ac10b-58cc-4372-a567-0e02b2c3d479"', '"{F47AC10B-58CC-4372-A567-0E02B2C3D479}"', '"f47ac10b58cc4372a5670e02b2c3d479"', '"urn:uuid:000003e8-48b9-21ee-b200-325096b39f47"', '"x"']
  query: ['{}', '{"a b": "c&d"}', '{"a": ["2", "1"], "b": {"x"}}', '{"a": ""}', '{"a": 1}', '{"é": "~*"}']
  numeric: ['@digits', '@digits', '@any']
  flags: ['@any', '[true]', '[true, false]', '{true, 1}', '[false]', '[]', 'set()']
  uri: ['@uriish', '@uriish', '@authority', '"https://u:p@Example.com:8080/a%2Fb/c d?q=1&r=%zz#f%20g"', '"mailto:a@b?x"', '"http://[::1]:80/"', '"http://[fe80::1%25en0]/"', '"http://a%C3%A9/"', '"http://a:1:2/"', '"x://a:1:2/"', '"*"', '"http://[1.2.3.4]/"']
  authority: ['"http://a:b/"', '"http://a:/"', '"http://a b/"', '"//a"', '"///a"', '"http://a%20/"', '"http://a]/"', '"http://a[/"', '"http://é/é"', '"http://é@a/"']
  document: ['@object', '@any', '"{\"a\": 1}"', '"[1, 1]"', '"1.0"', '"\"a@b.c\""', '"\"2024-01-02\""', '"\"x\""', '"\"10.0.0.1\""', '"{"']
  schema:
    - '@any'
    - '"true"'
    - '"false"'
    - '"{\"type\": \"array\", \"uniqueItems\": true}"'
    - '{"type": "object", "required": ["a"], "properties": {"a": {"type": "integer"}}}'
    - '{"type": "integer"}'
    - '{"type": "other"}'
    - '{"required": "a"}'
    - '{"additionalProperties": false, "patternProperties": {"^a": {}}}'
    - '{"oneOf": [{"type": "object"}, {"maxProperties": 1}]}'
    - '{"if": {"required": ["a"]}, "then": {"required": ["d"]}}'
    - '{"$ref": "#/definitions/x", "definitions": {"x": {"type": "string"}}}'
    - '{"$ref": "#/definitions/absent"}'
    - '{"$schema": "http://json-schema.org/draft-04/schema#", "minimum": 1, "exclusiveMinimum": true}'
    - '{"$schema": "https://json-schema.org/draft/2020-12/schema", "dependentRequired": {"a": ["z"]}}'
    - '{"minimum": 1, "exclusiveMinimum": true}'
    - '{"format": "email"}'
    - '{"format": "date"}'
    - '{"format": "ipv4"}'
    - '{"pattern": "^\\d"}'
    - '{"pattern": "("}'
    - '{"enum": [1, {"a": 1}]}'
  variables: ['{}', '{"a": 1}', '{"a": 0, "b": ""}', '{"a": "<x>", "b": true}', '{"a": [1, "y"], "b": 1.5}', '{"a": {"b": "x", "a": 2}}', '{"a": null, "b": false}', '{"a": {1, 2}, "b": []}', '{"a": [], "b": {1: 2}}', '{"a": "\u0001"}', '{"a": "\t"}']
  formula: ['"{{eq .a \"<x>\"}}"', '"{{eq .a 1}}"', '"{{ne .a \"1\"}}"', '"{{eq .a .b}}"', '"{{eq .b true}}"', '"{{lt .a .b}}"', '"{{ge (len .a) 2}}"', '"{{and .a .b}}"', '"{{or .z .b .a}}"', '"{{not .a}}"', '"{{index .a 1}}"', '"{{index .a \"b\"}}"', '"{{index . \"z\"}}"', '"{{.}}"', '"a{{/* b */}} {{- /* c */ -}} d"', '"{{range $i, $v := .a}}{{if $i}},{{end}}{{$v}}{{end}}"', '"{{if not .a}}1{{else if .b}}2{{else}}3{{end}}"']
  page: ['@markup', '@markup', '@formula', '@formula', '@formula', '@formula', '@formula', '@formula', '"{{range $i, $v := .a}}{{$i}}={{$v}},{{else}}none{{end}}"', '"{{if .a}}y{{else}}n{{end}}"', '"{{with .a}}{{.b}}{{end}}"', '"{{range .a}}{{.}}{{end}}"', '"{{if .z}}{{len .a}}{{end}}"', '"{{if .z}}{{nothing}}{{end}}"', '"{{if .a}}1{{else if .b}}2{{end}}"', '"{{..a}}"', '"{{.a.}}"', '"{{.1}}"', '"a {{-\n.a\n-}} b"', '"{{\"}}\"}}"']
pieces:
  uriish: ['http:', 'A:', //, //, /, a, B, ., ':', '80', '@', '?', '#', '%41', '%2f', '%', ' ', é, '[::1]', '+', '*', "\n"]
  markup: [a, ' ', '{{.a}}', '{{ .b }}', '{{.a.b}}', '{{.z.y}}', '{{- .a -}}', '{{$.b}}', '{{if .b}}', '{{range .a}}', '{{else}}', '{{end}}', '{{', '}}']
  simple: [a, a, b, ., '*', '+', '[a-c]', '[bd]', '[]', '\.', '\a', '[', ']', '-', '[a-]', '^']
  text: [a, a, b, ab, A, é, ß, İ, Σ, ' ', "\t", "\u00a0", ',', 😀]
  subject: [a, a, b, c, /, /, ., '1', é, ' ', "\n", '{', '-']
  glob: [a, a, b, /, /, ., '*', '*', '**', '?', '[ab]', '[!a]', '[a-c]', '{a,b}', '{a,b*}', '{,a}', '\*', é, '[', '{', '}', ',', ']']
  regex: [a, b, ., '*', '+', '?', '|', '(a)', '(b*)', '(?P<n>.)', '(?i)A', '^', '$', '\d', '\w', '\W', '\s', '\b', '\B', '[ab]', '[^a]', '[\w-]', '[[:alpha:]]', '[]a]', '{2}', '{1,}', '{,1}', '{', '(', ')', '\.', '\/', '\1', '\x61', '\pL', '(?s)', '(?m)', '\z', '\Z', é]
  template: [a, b, ., '{a+}', '{\d}', '{.{1}}', '<.*>', '{', '}']
  expansion: [x, $0, $1, '${1}', $1x, $n, '${n}', $$, $, '${', $2]
  format: ['%v', '%v', '%s', '%d', '%f', '%.2f', '%5v', '%-4s|', '%03d', '%+d', '%x', '%X', '%o', '%b', '%q', '%e', '%g', '%t', '%c', '%%', '%', '%[1]v', '%.1s', '%T', ' ', a]
  base64: [YQ, YWJj, '=', '==', Y, ' ', "\n"]
  hex: ['61', 6A, 6a, '6', c3a9, zz, ' ']
  jsonish: ['{', '}', '[', ']', '"a"', ':', ',', '1', '0', '-', '.5', 'true', ' ']
  url: [a, b, '=', '=', '&', '+', '%20', '%2', '%C3%A9', ';', é, '~', '*', /, '?', '#']
  digits: ['1', '0', '5', '.', '-', '+', e1, x, ' ', _, inf, NaN]
  duration: ['1', '5', '.5', '-', h, m, s, ms, us, µs, ns, d, ' ']
  size: ['1', '10', '.5', '-', K, k, Ki, M, m, Gi, b, B, E, e2, ' ', '"']
signatures:
  any: count is_array is_boolean is_null is_number is_object is_set is_string type_name json.marshal yaml.marshal walk cast_array cast_set cast_boolean cast_null cast_object cast_string
  any any: equal neq lt lte gt gte
  any indent: json.marshal_with_options
  integer: abs ceil floor round bits.negate
  number number: plus minus mul
  integer integer: rem bits.and bits.or bits.xor
  number small: bits.lsh bits.rsh
  number divisor: div
  number base: format_int
  small small: numbers.range
  small small small: numbers.range_step
  numeric: to_number
  array: array.flatten array.reverse
  array array: array.concat
  array small small: array.slice
  list: max min sort sum product
  set set: and or set_diff
  sets: intersection union
  object: object.keys
  objects: object.union_n
  object object: object.union
  object collection: object.filter object.remove
  collection collection: object.subset
  object key any: object.get
  object paths: json.filter json.remove
  object patch: json.patch
  graph list: graph.reachable graph.reachable_paths
  text: lower upper trim_space strings.reverse base64.encode base64url.encode base64url.encode_no_pad hex.encode trace crypto.md5 crypto.sha1 crypto.sha256
  text text: contains startswith endswith indexof indexof_n split trim trim_left trim_right trim_prefix trim_suffix strings.count crypto.hmac.md5 crypto.hmac.sha1 crypto.hmac.sha256 crypto.hmac.sha512 crypto.hmac.equal
  text text text: replace
  text small small: substring
  text list: concat
  texts texts: strings.any_prefix_match strings.any_suffix_match
  replacements text: strings.replace_n
  format operands: sprintf
  glob: glob.quote_meta
  glob delimiters subject: glob.match
  regex: regex.is_valid
  regex subject: regex.match regex.split re_match
  regex subject small: regex.find_n regex.find_all_string_submatch_n
  subject regex expansion: regex.replace
  template subject open close: regex.template_match
  encoded: base64.decode base64.is_valid base64url.decode
  hex: hex.decode
  json: json.is_valid json.unmarshal
  yaml: yaml.is_valid yaml.unmarshal
  url: urlquery.decode urlquery.decode_object urlquery.encode
  query: urlquery.encode_object
  address: net.cidr_is_valid
  subnet: net.cidr_expand
  address address: net.cidr_contains net.cidr_intersects net.cidr_overlap
  addresses addresses: net.cidr_contains_matches
  addresses: net.cidr_merge
  version: semver.is_valid
  version version: semver.compare
  instant small small small: time.add_date
  zoned: time.clock time.date time.weekday
  zoned zoned: time.diff
  formatted: time.format
  duration: time.parse_duration_ns
  layout date: time.parse_ns
  date: time.parse_rfc3339_ns
  size: units.parse units.parse_bytes
  uuid: uuid.parse
  flags: all any
  uri: uri.parse uri.is_valid
  schema: json.verify_schema
  document schema: json.match_schema
  page variables: strings.render_template
  simple simple: regex.globs_match
