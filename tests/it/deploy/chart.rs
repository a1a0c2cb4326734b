//! The Helm chart.

use super::*;
use crate::deploy::release::{ADMIN_KEY, Release, helm};
use crate::support::kubernetes::ApiServer;
use crate::support::managed::{Managed, named_upstream};
use crate::support::pki::Authority;
use crate::support::process::eventually;
use crate::support::server::{check_request, http_request};
use http::Method;

const ISTIO: &str = "-f deploy/istio/values.yaml";
const ENVOY_GATEWAY: &str = "-f deploy/envoy-gateway/values.yaml";
const EMBEDDED: &str = "-f tests/it/deploy/values/embedded.yaml";
const ETCD: &str = "-f tests/it/deploy/values/etcd.yaml";
const GATEWAY: &str = "-f tests/it/deploy/values/gateway.yaml";
const EXISTING: &str = "-f tests/it/deploy/values/existing.yaml";

#[test]
#[ignore = "needs helm: run scripts/test"]
fn it_lints_and_its_configurations_are_clean() {
    for options in ["", ISTIO, ENVOY_GATEWAY, EMBEDDED, ETCD, GATEWAY] {
        run(&mut helm(&format!("lint --strict deploy/helm {options}")));
        let files = Release::render(options).files(&Authority::new(), false);
        let report = run(ezauthz().arg("check").envs([ADMIN_KEY]).current_dir(&files));
        assert_eq!(report, "config.yaml: 0 errors, 0 warnings\n", "{options}");
    }
}

#[test]
#[ignore = "needs helm: run scripts/test"]
fn the_manuals_values_are_clean() {
    let page = read("docs/guides/deploy.md");
    let values = page.split("<<'END'\n").nth(1).unwrap().split("END\n").next().unwrap();
    let values = folder(&[("values.yaml", values)]);
    let release = Release::render(&format!("-f {}/values.yaml", values.path().display()));
    assert_eq!(release.peers(9191).len(), 1);
    let files = release.files(&Authority::new(), false);
    let report = run(ezauthz().arg("check").env("API_KEY", "key").current_dir(&files));
    assert_eq!(report, "config.yaml: 0 errors, 0 warnings\n");
}

#[test]
#[ignore = "needs helm: run scripts/test"]
fn values_that_cannot_work_are_refused() {
    for (options, message) in [
        ("--set config.admin.key=k", "set replicas to 1"),
        ("--set config.admin.operator_key=k", "set replicas to 1"),
        ("--set config.admin.viewer_key=k", "set replicas to 1"),
        ("--set existingConfig.secret=own,existingConfig.embeddedStore=true", "set replicas to 1"),
        ("--set persistence.existingClaim=own", "set persistence.enabled to false"),
        ("--set config.admin.key=k,replicas=1,persistence.enabled=false", "needs a store"),
        ("--set existingConfig.secret=own,config.audience=a", "only one of"),
        ("--set existingConfig.secret=own,existingConfig.configMap=own", "only one of"),
        ("--set config.authz.listen=127.0.0.1:9191", "the chart sets"),
        ("--set envoy.enabled=true,config.envoy.listen=:80", "the chart sets envoy.listen"),
        ("--set config.admin.store.path=store", "the chart sets"),
        ("--set config.admin.tls.client_ca=ca.crt", "probes have no certificate"),
        ("--set preStopSeconds=10", "must exceed"),
        ("--set serviceAccount.create=false", "set serviceAccount.name"),
        ("--set networkPolicy.proxies=envoy", "proxies"),
        ("--set networkPolicy.proxy[0].podSelector.app=envoy", "/networkPolicy/proxy/0"),
    ] {
        let output = Release::attempt("ezauthz", options).err();
        assert!(output.as_ref().is_some_and(|it| it.contains(message)), "{options}: {output:?}");
    }
}

#[test]
#[ignore = "needs helm: run scripts/test"]
fn ports_are_closed_until_their_peers_are_named() {
    let release = Release::render("");
    let policy = release.spec("NetworkPolicy");
    assert_eq!(policy["podSelector"], release.spec("Deployment")["selector"]);
    assert_eq!(policy["policyTypes"], json!(["Ingress"]));
    let open = |release: &Release| [9191, 9180, 3501].map(|port| release.peers(port).len());
    assert_eq!(open(&release), [0, 0, 1]);
    assert_eq!(open(&Release::render(ETCD)), [0, 1, 0]);
    assert_eq!(open(&Release::render(EXISTING)), [0, 0, 0]);
    assert_eq!(open(&Release::render(ISTIO)), [2, 0, 1]);

    // The chart never says for the user that any client may have secrets.
    let files = Release::render(&format!("{ISTIO} --set config.authz.allow_any_client=false"));
    let files = files.files(&Authority::new(), false);
    let report = attempt(ezauthz().arg("check").current_dir(&files)).unwrap_err();
    assert!(report.contains("allow_any_client"), "{report}");
    assert!(!release.config().contains("allow_any_client"));
}

#[test]
#[ignore = "needs helm: run scripts/test"]
fn the_store_decides_the_volume_and_the_rollout() {
    let shape = |options| {
        let release = Release::render(options);
        let volumes = items(&release.pod()["spec"]["volumes"]);
        json!({
            "strategy": release.spec("Deployment")["strategy"]["type"],
            "mounted": volumes.iter().find_map(|one| one["persistentVolumeClaim"].get("claimName")),
            "claim": release.find("PersistentVolumeClaim", "ezauthz").is_some(),
            "budget": release.find("PodDisruptionBudget", "ezauthz").is_some(),
        })
    };
    let shared =
        json!({"strategy": "RollingUpdate", "mounted": null, "claim": false, "budget": true});
    assert_eq!(shape(""), shared);
    assert_eq!(shape(ETCD), shared);
    assert_eq!(
        shape(EMBEDDED),
        json!({"strategy": "Recreate", "mounted": "ezauthz", "claim": true, "budget": false})
    );
    assert_eq!(
        shape(EXISTING),
        json!({"strategy": "Recreate", "mounted": "own", "claim": false, "budget": false})
    );
}

#[tokio::test]
#[ignore = "needs helm, kube-apiserver and etcd: run scripts/test"]
async fn an_upgrade_without_the_admin_key_keeps_the_store() {
    let api = ApiServer::start().await;
    let authority = folder(&[("ca.crt", &api.authority.pem())]);
    let cluster = format!(
        "--kube-apiserver {} --kube-token admin-token --kube-ca-file {}/ca.crt",
        api.url,
        authority.path().display()
    );
    let has_store_after = async |values: &str| {
        let upgrade = "upgrade --install ezauthz deploy/helm --namespace shop --create-namespace";
        run(&mut helm(&format!("{upgrade} {cluster} --reset-values --set replicas=1,{values}")));
        let path = "apis/apps/v1/namespaces/shop/deployments/ezauthz";
        let deployment = api.call(Method::GET, path, &json!({})).await;
        let volumes = items(&deployment["spec"]["template"]["spec"]["volumes"]);
        volumes.iter().any(|volume| volume["persistentVolumeClaim"]["claimName"] == "ezauthz")
    };
    assert!(!has_store_after("config.log_level=warn").await);
    assert!(has_store_after("config.admin.key=k").await);
    assert!(has_store_after("config.log_level=warn").await);
    assert!(!has_store_after("persistence.enabled=false").await);
}

#[test]
#[ignore = "needs helm: run scripts/test"]
fn rendered_without_a_cluster_a_pod_that_lost_its_store_does_not_start() {
    let before = Release::render("--set replicas=1,config.admin.key=k");
    let marker = before.find("ConfigMap", "ezauthz-store").unwrap();
    assert_eq!(marker["metadata"]["annotations"]["helm.sh/resource-policy"], "keep");
    let mounts_marker = |release: &Release| {
        let source = json!({"configMap": {"name": "ezauthz-store", "optional": true}});
        items(&release.pod()["spec"]["volumes"][0]["projected"]["sources"]).contains(&source)
    };
    for options in
        ["--set replicas=1,persistence.enabled=true", "--set persistence.enabled=false", ETCD]
    {
        assert!(!mounts_marker(&Release::render(options)), "{options}");
    }
    assert!(
        Release::render("--set replicas=1,persistence.enabled=true")
            .config()
            .contains("store.redb")
    );

    // Only the server can tell whether such a file names the store.
    let own = Release::render("--set replicas=1,existingConfig.secret=s,persistence.enabled=true");
    assert!(mounts_marker(&own) && own.find("ConfigMap", "ezauthz-store").is_some());
    assert!(mounts_marker(&Release::render("--set existingConfig.secret=s")));

    let after = Release::render("--set replicas=1");
    assert!(mounts_marker(&after));
    let files = after.files(&Authority::new(), true);
    for (name, content) in marker["data"].as_object().unwrap() {
        std::fs::write(files.path().join(name), text(content)).unwrap();
    }
    let report = attempt(ezauthz().arg("serve").current_dir(&files)).unwrap_err();
    assert!(report.contains("config.redb"), "{report}");
}

#[test]
#[ignore = "needs helm: run scripts/test"]
fn it_listens_on_both_address_families_unless_told_not_to() {
    let addresses = |options| {
        let config = document(&Release::render(options).config());
        json!([config["listen"], config["authz"]["listen"], config["admin"]["listen"]])
    };
    assert_eq!(addresses(""), json!(["[::]:3501", "[::]:9191", "[::]:9180"]));
    assert_eq!(
        addresses("--set listenHost=0.0.0.0"),
        json!(["0.0.0.0:3501", "0.0.0.0:9191", "0.0.0.0:9180"])
    );
    let release =
        Release::render("--set service.ipFamilyPolicy=PreferDualStack,service.ipFamilies={IPv6}");
    let service = release.spec("Service");
    assert_eq!(
        json!([service["ipFamilyPolicy"], service["ipFamilies"]]),
        json!(["PreferDualStack", ["IPv6"]])
    );
}

#[test]
#[ignore = "needs helm: run scripts/test"]
fn a_changed_configuration_replaces_the_pods_unless_told_not_to() {
    for (restart, is_same) in [(true, false), (false, true)] {
        let [one, other] = ["warn", "info"].map(|level| {
            Release::render(&format!("--set restartOnChange={restart},config.log_level={level}"))
        });
        assert_eq!(one.pod() == other.pod(), is_same);
    }
}

#[test]
#[ignore = "needs helm: run scripts/test"]
fn an_existing_configuration_is_mounted_in_place_of_the_charts() {
    for (options, source, file) in [
        (EXISTING, "configMap", "own.yaml"),
        ("--set existingConfig.secret=own", "secret", "config.yaml"),
    ] {
        let release = Release::render(options);
        assert_eq!(release.find("Secret", "ezauthz"), None);
        let sources = &release.pod()["spec"]["volumes"][0]["projected"]["sources"];
        assert_eq!(sources[0], json!({source: {"name": "own"}}));
        // The store's marker lies where the server looks for the store of that file.
        let marker = sources[1]["configMap"]["items"][0]["path"].as_str().unwrap_or("config.redb");
        assert_eq!((items(sources).len(), marker), (2, &*file.replace("yaml", "redb")));
        assert_eq!(release.container()["args"][2], format!("/etc/ezauthz/{file}"));
    }
}

#[test]
#[ignore = "needs helm: run scripts/test"]
fn the_rules_and_the_dashboard_arrive_whole() {
    let release = Release::render(ETCD);
    assert_eq!(
        *release.spec("PrometheusRule"),
        document(&read("deploy/helm/monitoring/alerts.yaml"))
    );
    let map = release.find("ConfigMap", "ezauthz-dashboard").unwrap();
    assert_eq!(map["data"]["ezauthz.json"], read("deploy/helm/monitoring/dashboard.json"));
    let endpoint = &release.spec("ServiceMonitor")["endpoints"][0];
    assert_eq!([&endpoint["port"], &endpoint["scheme"]], ["admin", "https"]);
}

#[tokio::test]
#[ignore = "needs helm: run scripts/test"]
async fn the_pods_files_start_a_server_that_passes_its_probes() {
    let tls = "--set config.admin.tls.cert=tls/tls.crt,config.admin.tls.key=tls/tls.key";
    for options in [EMBEDDED.to_owned(), format!("{EMBEDDED} {tls}")] {
        let (release, authority) = (Release::render(&options), Authority::new());
        let server = Server::start_in(release.files(&authority, true), &[ADMIN_KEY]).await;
        for probe in ["startupProbe", "readinessProbe", "livenessProbe"] {
            let get = &release.container()[probe]["httpGet"];
            assert_eq!(get["port"], "admin");
            let url = format!("{}://{}{}", text(&get["scheme"]), server.admin, text(&get["path"]));
            assert_eq!(authority.client(None).get(url).send().await.unwrap().status(), 200);
        }
        assert!(server.path("store/store.redb").exists());

        let mut request = http_request("none");
        let allowed = server.check(check_request(request.clone())).await;
        assert!(allowed["set"].is_object(), "{allowed}");
        request.method = "DELETE".into();
        assert_eq!(server.check(check_request(request)).await["status"], 403);
    }
}

/// Creates the object as `kubectl create --validate=strict` would.
async fn create(api: &ApiServer, namespace: &str, object: &Value) -> Result<Value, String> {
    let version = text(&object["apiVersion"]);
    let root = if version == "v1" { "api" } else { "apis" };
    let plural = format!("{}s", text(&object["kind"]).to_lowercase()).replace("cys", "cies");
    let scope =
        if plural.starts_with("cluster") { "" } else { &format!("namespaces/{namespace}/") };
    let path = format!("{root}/{version}/{scope}{plural}?fieldValidation=Strict");
    api.send(Method::POST, &path, object).await
}

#[tokio::test]
#[ignore = "needs helm, kube-apiserver and etcd: run scripts/test"]
async fn an_api_server_takes_every_object_and_the_pod_is_restricted() {
    let api = ApiServer::start().await;
    for (namespace, options) in [
        ("defaults", ""),
        ("istio", ISTIO),
        ("envoy-gateway", ENVOY_GATEWAY),
        ("embedded", EMBEDDED),
        ("etcd", ETCD),
        ("existing", EXISTING),
    ] {
        let labels = json!({"pod-security.kubernetes.io/enforce": "restricted"});
        let object = json!({"metadata": {"name": namespace, "labels": labels}});
        api.call(Method::POST, "api/v1/namespaces", &object).await;
        let release = Release::attempt(namespace, options).unwrap();
        // That level refuses only pods, and no controller runs here to make one.
        let mut pod = release.pod().clone();
        (pod["apiVersion"], pod["kind"]) = ("v1".into(), "Pod".into());
        pod["metadata"]["generateName"] = "ezauthz-".into();
        for object in release.0.iter().chain([&pod]) {
            if object["apiVersion"] != "monitoring.coreos.com/v1" {
                let created = create(&api, namespace, object).await;
                assert!(created.is_ok(), "{options}: {created:?}");
            }
        }

        pod["spec"]["securityContext"]["runAsNonRoot"] = false.into();
        assert!(create(&api, namespace, &pod).await.unwrap_err().contains("PodSecurity"));
        pod["spec"]["misspelt"] = true.into();
        assert!(create(&api, namespace, &pod).await.unwrap_err().contains("unknown field"));
    }

    let may_read = async |name: &str| {
        let secret =
            json!({"namespace": "istio", "verb": "get", "resource": "secrets", "name": name});
        let spec =
            json!({"user": "system:serviceaccount:istio:ezauthz", "resourceAttributes": secret});
        let path = "apis/authorization.k8s.io/v1/subjectaccessreviews";
        api.call(Method::POST, path, &json!({"spec": spec})).await["status"]["allowed"] == true
    };
    assert!(eventually(async || may_read("upstream-keys").await.then_some(())).await.is_some());
    assert!(!may_read("another").await);
}

#[tokio::test]
#[ignore = "needs helm, envoy and curl: run scripts/test"]
async fn with_envoy_a_pod_is_the_gateway_and_has_no_port_for_checks() {
    let release = Release::render(GATEWAY);
    assert_eq!(items(&release.container()["args"]).last().unwrap(), "--with-envoy");
    assert!(text(&release.container()["image"]).ends_with("-envoy"));
    assert!(!json!(release.0).to_string().contains("9191"));
    assert_eq!([9080, 9443, 9180].map(|port| release.peers(port).len()), [1, 1, 0]);
    let service = &release.find("Service", "ezauthz-gateway").unwrap()["spec"];
    assert_eq!(
        items(&service["ports"]).iter().map(|port| &port["targetPort"]).collect::<Vec<_>>(),
        ["http", "https"]
    );

    let files = release.files(&Authority::new(), true);
    let (path, upstream) = (files.path().join("config.yaml"), named_upstream("a").await);
    let config = std::fs::read_to_string(&path).unwrap();
    std::fs::write(&path, config.replace("127.0.0.1:8080", &upstream.to_string())).unwrap();
    let gateway = Managed::start_in(files, &[]).await;
    assert_eq!(gateway.who("/", &[]).await, "a");
    assert_eq!(gateway.server.call("GET /readyz", &json!({})).await.0, 200);
}
