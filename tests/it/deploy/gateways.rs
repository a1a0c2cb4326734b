//! The Istio and Envoy Gateway examples agree with the chart. Neither control plane runs here.

use super::*;
use crate::deploy::release::Release;
use crate::support::pki::Authority;

const CASES: &str = r#"
cases:
  - name: the job gets the API's key
    request: {url: "https://api.example.com/"}
    claims: {iss: "https://token.actions.githubusercontent.com", repository_id: "456789", ref: refs/heads/main, event_name: push}
    values: {api_key: api}
    expect: {status: 200, headers: {x-api-key: api}}
  - name: another job does not
    request: {url: "https://api.example.com/"}
    claims: {iss: "https://token.actions.githubusercontent.com", repository_id: "456790", ref: refs/heads/main, event_name: push}
    expect: {status: 403}
"#;

const EGRESS_CASES: &str = r#"
  - name: the workload gets the third party's key
    request: {url: "http://api.payments.example/", principal: "spiffe://cluster.local/ns/shop/sa/checkout"}
    values: {payments_key: pay}
    expect: {status: 200, headers: {x-api-key: pay}}
  - name: another workload does not
    request: {url: "http://api.payments.example/", principal: "spiffe://cluster.local/ns/shop/sa/frontend"}
    expect: {status: 403}
  - name: nor does a token that looks like the first
    request: {url: "http://api.payments.example/"}
    claims: {iss: "https://token.actions.githubusercontent.com", sub: "spiffe://cluster.local/ns/shop/sa/checkout"}
    expect: {status: 401}
"#;

fn assert_passes(release: &Release, cases: &str) {
    let files = release.files(&Authority::new(), false);
    std::fs::write(files.path().join("cases.yaml"), cases).unwrap();
    let summary =
        run(ezauthz().args(["test", "-c", "config.yaml", "cases.yaml"]).current_dir(&files));
    let count = cases.matches(" name: ").count();
    assert!(summary.contains(&format!("PASS: {count}/{count}")), "{summary}");
}

fn first<'a>(objects: &'a [Value], kind: &str) -> &'a Value {
    objects.iter().find(|object| object["kind"] == kind).unwrap()
}

fn authz_port(release: &Release) -> &Value {
    let ports = items(&release.spec("Service")["ports"]);
    &ports.iter().find(|port| port["name"] == "authz").unwrap()["port"]
}

fn peer(namespace: &Value, labels: &Value) -> Value {
    json!({
        "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": namespace}},
        "podSelector": {"matchLabels": labels},
    })
}

#[test]
#[ignore = "needs helm: run scripts/test"]
fn istio_asks_from_its_gateways_alone() {
    let release = Release::render("-f deploy/istio/values.yaml");
    assert_passes(&release, &format!("{CASES}{EGRESS_CASES}"));
    let mesh = document(&read("deploy/istio/mesh.yaml"));
    let provider = &mesh["meshConfig"]["extensionProviders"][0];
    let grpc = &provider["envoyExtAuthzGrpc"];
    assert_eq!(grpc["service"], "ezauthz/ezauthz.ezauthz.svc.cluster.local");
    assert_eq!((&grpc["port"], &grpc["failOpen"]), (authz_port(&release), &json!(false)));

    let config = document(&release.config());
    let (mut peers, mut principals) = (Vec::new(), Vec::new());
    for (file, variable) in [("ingress", "api_key"), ("egress", "payments_key")] {
        let objects = documents(&read(&format!("deploy/istio/{file}.yaml")));
        let (policy, gateway) =
            (first(&objects, "AuthorizationPolicy"), first(&objects, "Gateway"));
        let (namespace, labels) = (&gateway["metadata"]["namespace"], &gateway["spec"]["selector"]);
        assert!(objects.iter().all(|object| object["metadata"]["namespace"] == *namespace));
        let every_request = json!({
            "selector": {"matchLabels": labels},
            "action": "CUSTOM",
            "provider": {"name": provider["name"]},
            "rules": [{}],
        });
        assert_eq!(policy["spec"], every_request);
        let filter = &first(&objects, "EnvoyFilter")["spec"];
        assert_eq!(filter["workloadSelector"]["labels"], *labels);
        let streams = &filter["configPatches"][0]["patch"]["value"]["typed_config"]["grpc_service"];
        let cluster = format!("outbound|{}||ezauthz.ezauthz.svc.cluster.local", grpc["port"]);
        assert_eq!(streams["envoy_grpc"]["cluster_name"], cluster);
        let hosts = &config["variables"][variable]["hosts"];
        assert_eq!(first(&objects, "VirtualService")["spec"]["hosts"], *hosts);
        assert_eq!(
            gateway["spec"]["servers"][0]["hosts"],
            json!([format!("./{}", text(&hosts[0]))])
        );
        peers.push(peer(namespace, labels));
        principals.push(format!("cluster.local/ns/{0}/sa/{0}", text(namespace)));
    }
    assert_eq!(release.peers(9191), peers);

    let guards = documents(&read("deploy/istio/ezauthz.yaml"));
    for guard in &guards {
        for (name, value) in guard["spec"]["selector"]["matchLabels"].as_object().unwrap() {
            assert_eq!(release.pod()["metadata"]["labels"][name], *value);
        }
    }
    let rule = &first(&guards, "AuthorizationPolicy")["spec"]["rules"][0];
    assert_eq!(rule["to"][0]["operation"]["ports"], json!([authz_port(&release).to_string()]));
    assert_eq!(rule["from"][0]["source"]["notPrincipals"], json!(principals));
}

#[test]
#[ignore = "needs helm: run scripts/test"]
fn envoy_gateway_asks_from_one_gateway_alone() {
    let release = Release::render("-f deploy/envoy-gateway/values.yaml");
    assert_passes(&release, CASES);
    let objects = documents(&read("deploy/envoy-gateway/gateway.yaml"));
    let (gateway, policy) = (first(&objects, "Gateway"), first(&objects, "SecurityPolicy"));
    let (name, namespace) = (&gateway["metadata"]["name"], &gateway["metadata"]["namespace"]);
    assert_eq!(policy["spec"]["targetRefs"][0]["name"], *name);
    assert_eq!(first(&objects, "ReferenceGrant")["spec"]["from"][0]["namespace"], *namespace);

    let authz = &policy["spec"]["extAuth"];
    assert_eq!(authz["failOpen"], false);
    let service = json!({"name": "ezauthz", "namespace": "ezauthz", "port": authz_port(&release)});
    assert_eq!(authz["grpc"]["backendRefs"], json!([service]));
    let streams = &first(&objects, "EnvoyExtensionPolicy")["spec"];
    assert_eq!(streams["targetRefs"], policy["spec"]["targetRefs"]);
    assert_eq!(streams["extProc"][0]["backendRefs"], json!([service]));
    let granted = &first(&objects, "ReferenceGrant")["spec"]["from"][1];
    assert_eq!(
        (text(&granted["kind"]), &granted["namespace"]),
        ("EnvoyExtensionPolicy", namespace)
    );
    let patch = document(&read("deploy/envoy-gateway/bodies.yaml"));
    assert_eq!(patch["spec"]["targetRef"], policy["spec"]["targetRefs"][0]);
    let listener = [namespace, name, &gateway["spec"]["listeners"][0]["name"]].map(text).join("/");
    assert_eq!(patch["spec"]["jsonPatches"][0]["name"], listener);
    let hosts: Value =
        items(&gateway["spec"]["listeners"]).iter().map(|one| one["hostname"].clone()).collect();
    assert_eq!(document(&release.config())["variables"]["api_key"]["hosts"], hosts);
    let labels = json!({
        "gateway.envoyproxy.io/owning-gateway-namespace": namespace,
        "gateway.envoyproxy.io/owning-gateway-name": name,
    });
    assert_eq!(release.peers(9191), [peer(&json!("envoy-gateway-system"), &labels)]);
}
