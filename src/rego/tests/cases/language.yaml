# Each case is package `t`; its answer is `data.t.r`. With no `want` and no error, that is undefined.
# `cargo test` checks ezauthz against these answers, and `scripts/test` checks real OPA too.

# Functions
- name: cases of a function in two files keep their own parameters
  rego: |
    grant.name(which) if which == input.nothing
    r := [n | some n in ["docs", "vault"]; grant.name(n)]
  more: ["package t\ngrant.name(\"docs\")"]
  want: [docs]
- name: each file keeps its own imports
  rego: |
    import input.left as side
    pick(1) := side
    r := [pick(1), pick(2)]
  more: ["package t\nimport input.right as side\npick(2) := side"]
  input: {left: l, right: r}
  want: [l, r]
- name: a repeated parameter must match itself
  rego: |
    same(x, x)
    ends([x, _, x])
    r := [[p | some p in [[3, 3], [3, 4]]; same(p[0], p[1])], [l | some l in [[1, 2, 1], [1, 2, 3], [1, 1]]; ends(l)]]
  want: [[[3, 3]], [[1, 2, 1]]]
- name: object patterns match whole objects only
  rego: |
    id({"kind": "user", "id": n}) := n
    r := [id(o) | some o in [{"kind": "user", "id": 1}, {"kind": "bot", "id": 2}, {"kind": "user", "id": 3, "x": 0}, 7]]
  want: [1]
- name: a parameter hides a rule
  rego: |
    role := "admin"
    is(role) if role == "guest"
    r := [is("guest"), role]
  want: [true, admin]
- name: default and else of a function
  rego: |
    default tier(_) := "none"
    tier(n) := "gold" if n > 100
    else := "silver" if n > 10
    r := [tier(n) | some n in [500, 50, 5]]
  want: [gold, silver, none]
- name: a result as the last argument
  rego: |
    r := [n, ok] if { count("four", n); ok := [1 | not count(input.none, 3)] }
  want: [4, []]
- name: a conflict is not hidden by another case
  rego: |
    mode := "a" if input.on
    mode := "b" if input.on
    ok(_) := x if x := mode
    ok(n) := n
    r := ok("c")
  input: {on: true}
  eval_error: "m0.rego:3: two cases give different values"
- name: two cases of a function disagree
  rego: |
    f(x) := 1 if x > 0
    f(x) := 2 if x > 1
    r if not f(5)
  eval_error: two cases give different values
- name: one body with two results
  rego: |
    r := x if some x in [1, 2]
  eval_error: m0.rego:2

# Negation
- name: an undefined operand fails the body, and does not satisfy the not
  rego: |
    banned(x) if x == "eve"
    r contains "builtin" if not endswith(input.none, ".test")
    r contains "function" if not banned(input.none)
    r contains "member" if not input.none in {"x"}
    r contains "collection" if not "x" in input.none
    r contains "order" if not input.none >= 3
    r contains "unequal" if not input.none != 3
    r contains "inner call" if not lower(input.none) == "x"
    r contains "key" if not input.map[input.none]
    r contains "array" if not [input.none] == [1]
    r contains "object" if not {"k": input.none} = {"k": 1}
    r contains "sum" if not input.none + 1 == 2
    r contains "rule" if not banned(missing)
    missing := input.none
  input: {map: {}}
  want: []
- name: a plain reference or equality under not
  rego: |
    missing := input.none
    r contains 1 if not input.none
    r contains 2 if not input.none == "x"
    r contains 3 if not "x" = input.none.deeper
    r contains 4 if not missing
    r contains 5 if not missing == input.also_none
    r contains 6 if not input.off
    r contains 7 if not input.zero
    r contains 8 if { k := "none"; not input[k] }
    r contains 9 if not input.none == [1]
  input: {"off": false, zero: 0}
  want: [1, 2, 3, 4, 5, 6, 8, 9]
- name: a failing builtin satisfies not
  rego: |
    r if not startswith(input.n, "a")
  input: {n: 1}
  want: true
- name: iteration in a call inside not
  rego: |
    r if not lower(input.names[_]) == "a"
  input: {names: [A, B]}
  want: true
- name: a wildcard directly under not
  rego: |
    r if not input.names[_] == "a"
  load_error: "m0.rego:2: error: nothing gives `_` a value"
- name: membership of an undefined value has no value
  rego: |
    r contains ["value", x] if x := input.none in [1]
    r contains ["entry", x] if x := ("k", input.none in {"j": 1})
    r contains ["set", x] if x := (1, 1 in {1})
    r contains ["scalar", x] if x := "a" in input.s
  input: {s: abc}
  want: [[scalar, false], [set, false]]

# Partial rules
- name: one undefined member leaves the others
  rego: |
    deny contains concat(":", [c.name, "root"]) if { some c in input.containers; c.uid == 0 }
    r := deny
  input: {containers: [{uid: 0}, {uid: 0, name: web}, {uid: 0}]}
  want: ["web:root"]
- name: one undefined value leaves the other keys
  rego: |
    port("http") := 80
    r[name] := port(name) if some name in ["ftp", "http", "ssh"]
  want: {http: 80}
- name: a key that only the head sets
  rego: |
    r[k] := input.flags[k] if k != "c"
  input: {flags: {a: false, b: 2, c: 3}}
  want: {a: false, b: 2}
- name: reference heads build nested objects
  rego: |
    r.users[u.team][u.name].admin := u.admin if some u in input
    r.teams[u.team] contains u.name if some u in input
    r.users.ops.root := {"admin": true}
    r.nothing.here if false
  input: [{team: ops, name: ann, admin: false}, {team: dev, name: bo}]
  want:
    users: {ops: {ann: {admin: false}, root: {admin: true}}}
    teams: {ops: [ann], dev: [bo]}
    nothing: {}
- name: one key with two values
  rego: |
    r[k] := v if { some v in [1, 2]; k := "same" }
  eval_error: two cases give different values
- name: a rule and its part
  rego: |
    r := {"a": 1}
    r.b := 2
  load_error: "m0.rego:2: error: `t.r` is a rule, but m0.rego:3 sets a part of it"

# Variables
- name: statements run in the order that sets their variables
  rego: |
    r := [x, y, z] if { z == 3; z = y + 1; [x, 2] = [1, y] }
  want: [1, 2, 3]
- name: nothing after a statement that fails is evaluated
  rego: |
    clash(_) := 1
    clash(_) := 2
    r contains y if { u := input.user; pair := [u, 1]; pair == input.list; y := clash(1) }
    r contains y if { u := input.user; who := {"name": [u]}; who == input.list; y := clash(1) }
    r contains y if { list := input.list; every n in list { n == 9 }; y := clash(1) }
    r contains y if { some n in input.list; some m in [n, n]; m == 9; y := clash(1) }
    r contains y if { u := input.user; input.a with input as {"b": u}; y := clash(1) }
  input: {user: ann, list: [1, 2]}
  want: []
- name: a closure sees a variable that is set below it
  rego: |
    r := found if { found = [n | n = input[i]; i > limit]; limit = 0 }
  input: [a, b, c]
  want: [b, c]
- name: one index in two references
  rego: |
    r contains i if i == input.a[i]
    r contains [i] if input.a[i] == input.b[i]
  input: {a: [0, 5, 2], b: [9, 5]}
  want: [0, 2, [1]]
- name: locals hide rules
  rego: |
    name := "rule"
    token := x if { token := "local"; x := token }
    r := [[name | some name in [1, 2]], name, token]
  want: [[1, 2], rule, local]
- name: = compares with a rule
  rego: |
    issuer := "gitlab"
    r if issuer = "github"
- name: a variable without a value
  rego: |
    r if { true
      claim.sub == "x" }
    claims := input
  load_error: "m0.rego:3: error: nothing gives `claim` a value\n  remedy: did you mean `claims`?"
- name: a variable set twice
  rego: |
    r if { x := 1; x := 2 }
  load_error: "`x` is already set above"
- name: a pattern as the key of a set
  rego: |
    edges := {["a", "b"], ["a", "c"], ["b", "c"], "loose"}
    r := [to | edges[["a", to]]]
  want: [b, c]

# Types
- name: wrong types fail the expression only
  rego: |
    r contains 1 if some _ in input.null
    r contains 2 if some _ in input.text
    r contains 3 if input.text + 1
    r contains 4 if input.text | {1}
    r contains 5 if input.text[_]
    r contains 6 if 1 / input.zero
    r contains 7 if every x in input.text { x }
    r contains 8 if every x in input.none { x }
    r contains 9 if every x in input.empty { x }
  input: {"null": null, text: abc, zero: 0, empty: []}
  want: [9]
- name: false is a value
  rego: |
    no := false
    f(_) := false
    r := [no, f(1), [x | x := input.off], [1 | input.off], [1 | f(1)]]
  input: {"off": false}
  want: [false, false, [false], [], []]
- name: fractions are rounded to 64 bits
  rego: |
    r := [
      0.1 + 0.2 == 0.3, 19.99 * 100 == 1999, 0.07 * 100 > 7, 1 - 0.9 < 0.1, 1.1 * 3 > 3.3,
      (1 / 3) * 3 == 1, sum([0.1, 0.2, 0.3]) == 0.6,
    ]
  want: [true, true, false, false, true, true, true]
- name: nanoseconds divide without a carry
  rego: |
    r := [floor(1700000000999999999 / 1000000000), floor(1700000000999999999 / 7)]
  want: [1700000000, 242857142999999999]
- name: floor and ceil take a number between -1 and 0 for a positive one
  rego: |
    r := [floor(-0.5), ceil(-0.5), floor(-1.5), ceil(-1.5)]
  want: [0, 1, -2, -1]
- name: a text template with conditions
  rego: |
    page := `{{range $i, $u := .users}}{{if $i}}, {{end}}{{$u.name}}{{if eq $u.role "admin"}}*{{else if not $u.role}}?{{end}}{{end}} {{.ids}}`
    r := strings.render_template(page, input)
  input: {users: [{name: ann, role: admin}, {name: bo, role: dev}, {name: cy}], ids: [1, 2]}
  want: "ann*, bo, cy? [1 2]"
- name: precedence
  rego: |
    r := [input.n -1 * 2, -input.n + 5, 1 + 2 == 3 in {true}, {1} | {2} & {3}, 7 % 4 * 2]
  input: {n: 3}
  want: [1, 2, true, [1], 6]
- name: objects sort before sets
  rego: |
    r := [input < {1}, sort([{1}, input, [1], "a", 1, true, null])]
  input: {a: 1}
  want: [true, [null, true, 1, a, [1], {a: 1}, [1]]]

# Patterns
- name: classes in regular expressions are ASCII
  rego: |
    r := [regex.match(c[0], c[1]) | some c in [
      [`^\d$`, "७"], [`^\w$`, "ß"], [`^\s$`, "\u00a0"], [`\bx`, "éx"], [`^[\d]$`, "७"], [`^[^\W]$`, "ß"],
      [`^\D$`, "७"], [`^[a&&b]$`, "&"], [`^a{$`, "a{"], [`^\<$`, "<"], [`^\Q.*\E$`, "ab"], [`^\pL$`, "ß"],
    ]]
  want: [false, false, false, true, false, false, true, true, true, true, false, true]
- name: globs
  rego: |
    r := [glob.match(c[0], c[1], c[2]) | some c in [
      ["refs/**", ["/"], "refs/heads/main"], ["refs**", ["/"], "refsx/y"], ["refs/*", ["/"], "refs/heads/main"],
      ["**/key", ["/"], "key"], ["a/**/b", ["/"], "a/b"], ["*.example.com", [], "a.b.example.com"],
      ["*.example.com", null, "a.b.example.com"], ["repo:*:main", [":"], "repo:x/y:main"], ["{a,b*}c", [], "bxc"],
      ["[!a-c]?", [], "d."],
    ]]
  want: [true, true, false, false, true, false, true, true, true, false]

# Refused at load
- name: an unknown function in a rule that nothing uses
  rego: |
    r := 1
    unused if starts_with("a", "b")
  load_error: "m0.rego:3: error: `starts_with` is not a function\n  remedy: did you mean `startswith`?"
- name: too few arguments
  rego: |
    r if not contains("a")
  load_error: "`contains` takes 2 argument(s), not 1"
- name: too many arguments
  rego: |
    f(x) := x
    r := f(1, 2)
  load_error: "`f` takes 1 argument(s), not 2"
- name: recursion through a function
  rego: |
    r := 1
    f(x) if g
    g if f(1)
  load_error: "Rego has no recursion: t.f -> t.g -> t.f"
- name: read exists only in the ezoidc package
  rego: |
    r := read("a")
  load_error: "`read` is not a function"
- name: a syntax error in each of two rules
  rego: |
    a if { input.x && input.y }
    r := 1
    b := 'text'
  load_error: "there is no `&&`: put each condition on a line of its own\nm0.rego:4: error: this kind of quote"

# Templates
- name: template strings
  rego: |
    r := [$"{input.n}:{input.none}:{upper("a")}:{[1, "b", {2}]}\{\n", $`a\{b}{$"{input.n + 1}"}\n`]
  input: {n: 1}
  want: ["1:<undefined>:A:[1, \"b\", {2}]{\n", "a{b}2\\n"]

# Data and packages
- name: a number finds a string key in data files, and nowhere else
  rego: |
    import data.banned
    free contains id if { some id in input; not banned[id] }
    copied contains id if { some id in input; copy := banned; copy[id] }
    mocked := found if found := free with data.banned as {"7": true}
    r := [free, copied, mocked, [n | n := data.teams[_].seats[7]], data.teams["0"].seats[7]]
  input: [7, 8]
  data: {banned: {"7": true}, teams: [{seats: {"7": ann}}]}
  want: [[8], [], [7, 8], [ann], ann]
- name: rules and data under one path
  rego: |
    import data.lib
    r := [lib, data.lib.sub.x, lib.twice(2), {name | data.plugins[name].on}]
  more:
    - "package lib\na := 1\nb if false\ntwice(x) := x * 2"
    - "package lib.sub\nx := data.lib.stored"
    - "package plugins.one\non := true\nbroken := x if some x in [1, 2]"
    - "package plugins.two\non := false"
  data: {lib: {stored: s}, plugins: {three: {"on": true}}}
  want: [{a: 1, stored: s, sub: {x: s}}, s, 4, [one, three]]

# with
- name: with on input and data
  rego: |
    who := [input.user.name, input.other, data.site]
    r := [a, b, who] if {
      a := who with input.user.name as "bo" with data.site as 2
      b := who with input as {"user": {"name": "cy"}, "other": 0}
    }
  input: {user: {name: al}, other: 9}
  data: {site: 1}
  want: [[bo, 9, 2], [cy, 0, 1], [al, 9, 1]]
- name: with on a rule and a package
  rego: |
    level := input.level
    high if level > 5
    r := [a, b, c, level] if {
      a := high with level as 9
      b := data.lib with data.lib.x as 3
      c := data.lib with data.lib as {"z": 0}
    }
  more: ["package lib\nx := 1\ny.z := x"]
  input: {level: 1}
  want: [true, {x: 3, y: {z: 3}}, {z: 0}, 1]
- name: with on functions and builtins
  rego: |
    size(x) := count(x)
    double(x) := 2 * count(x)
    r := [a, b, c, d] if {
      a := size("abc") with count as 0
      b := size("abc") with count as double
      c := size("abc") with size as upper
      d := time.now_ns() with time.now_ns as 5
    }
  want: [0, 6, ABC, 5]
- name: with ends with its statement
  rego: |
    r := [[x, input] | some x in input with input as [7]]
  input: [1]
  want: [[7, [1]]]

# Rego v0
- name: v0 rules
  v0: true
  rego: |
    default ok = false
    ok { input.a } { input.b }
    names[n] { n := input.list[_] }
    sizes[n] = count(n) { names[n] }
    f(x) = "one" { x == 1 } else = "other" { true }
    in := 1
    r = [ok, names, sizes, f(2), in]
  input: {b: true, list: [ab]}
  want: [true, [ab], {ab: 2}, other, 1]
- name: the keys that serde reserves are plain keys
  rego: |
    default number := "undefined"
    number := to_number(`{"$serde_json::private::Number": "5"}`)
    text := `{"$serde_json::private::RawValue": "[1]"}`
    r := [number, type_name(json.unmarshal(text)), json.match_schema(text, {"type": "object"})[0]]
  want: [undefined, object, true]
- name: bytes in hexadecimal
  rego: r := sprintf("%x", [base64.decode("/w==")])
  want: ff

# Huge numbers. Were one of these undefined, a rule that negates it would hold.
- name: ranges with huge steps and ends
  rego: |
    big := 100000000000000000000
    r := [
      numbers.range_step(1, 5, big), numbers.range_step(5, 1, 1e300),
      count(numbers.range_step(0, 3 * big, big)), count(numbers.range(1e50, 1e50)),
    ]
  want: [[1], [5], 4, 1]
- name: huge shifts, and the remainder of a huge float
  rego: |
    r := [
      bits.rsh(1, 4294967296), bits.rsh(-5, 100000000000000000000), bits.rsh(-5, 1),
      bits.rsh(5, 18446744073709551616), 9007199254740994.0 % 7, -7 % 2,
    ]
  want: [0, -1, -3, 5, 6, -1]
