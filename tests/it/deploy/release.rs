//! The chart as Helm renders it, and its pod's files as the kubelet would lay them out.

use super::*;
use crate::support::pki::Authority;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use tempfile::TempDir;

pub const ADMIN_KEY: (&str, &str) = ("ADMIN_KEY", "0123456789abcdef0123456789abcdef");

pub struct Release(pub Vec<Value>);

pub fn helm(arguments: &str) -> Command {
    let mut command = Command::new("helm");
    command.args(arguments.split_whitespace()).current_dir(repository(""));
    // The developer's own cluster stays out of the tests.
    command.env("KUBECONFIG", "/dev/null");
    command
}

impl Release {
    pub fn attempt(namespace: &str, options: &str) -> Result<Self, String> {
        let arguments = format!("template ezauthz deploy/helm --namespace {namespace} {options}");
        attempt(&mut helm(&arguments)).map(|output| Self(documents(&output)))
    }

    pub fn render(options: &str) -> Self {
        Self::attempt("ezauthz", options).unwrap_or_else(|output| panic!("{options}: {output}"))
    }

    pub fn find(&self, kind: &str, name: &str) -> Option<&Value> {
        self.0.iter().find(|object| object["kind"] == kind && object["metadata"]["name"] == name)
    }

    pub fn spec(&self, kind: &str) -> &Value {
        &self.find(kind, "ezauthz").unwrap_or_else(|| panic!("there is no {kind}"))["spec"]
    }

    pub fn pod(&self) -> &Value {
        &self.spec("Deployment")["template"]
    }

    pub fn container(&self) -> &Value {
        &self.pod()["spec"]["containers"][0]
    }

    /// Who the network policy lets reach a port.
    pub fn peers(&self, port: u16) -> Vec<Value> {
        let rules = items(&self.spec("NetworkPolicy")["ingress"]);
        // An empty list there would mean every port, or everyone.
        assert!(
            rules.iter().all(|rule| rule["ports"][0].is_object() && rule["from"][0].is_object())
        );
        let rules =
            rules.iter().filter(|rule| items(&rule["ports"]).iter().any(|one| one["port"] == port));
        rules.flat_map(|rule| items(&rule["from"])).cloned().collect()
    }

    pub fn config(&self) -> String {
        let encoded = &self.find("Secret", "ezauthz").unwrap()["data"]["config.yaml"];
        String::from_utf8(STANDARD.decode(text(encoded)).unwrap()).unwrap()
    }

    /// `/etc/ezauthz`, with each other volume in a folder of its name, and the addresses on loopback
    /// if it is to be served. A volume named `tls` has certificates of `authority`.
    pub fn files(&self, authority: &Authority, to_serve: bool) -> TempDir {
        let issued = authority.issue("127.0.0.1");
        let ca = authority.pem();
        let mut files =
            vec![("tls/tls.crt", &*issued.cert), ("tls/tls.key", &issued.key), ("tls/ca.crt", &ca)];
        for source in items(&self.pod()["spec"]["volumes"][0]["projected"]["sources"]) {
            for item in items(&source["configMap"]["items"]) {
                let map = self.find("ConfigMap", text(&source["configMap"]["name"])).unwrap();
                files.push((text(&item["path"]), text(&map["data"][text(&item["key"])])));
            }
        }
        let root = folder(&files);

        let mut config = self.config();
        for mount in &items(&self.container()["volumeMounts"])[1..] {
            let place = root.path().join(text(&mount["name"]));
            std::fs::create_dir_all(&place).unwrap();
            config = config.replace(text(&mount["mountPath"]), place.to_str().unwrap());
        }
        for port in items(&self.container()["ports"]) {
            let address = format!("listen: '[::]:{}'\n", port["containerPort"]);
            assert!(config.contains(&address), "nothing listens on {port}");
            if to_serve {
                config = config.replace(&address, "listen: 127.0.0.1:0\n");
            }
        }
        assert!(!(to_serve && config.contains("[::]")), "{config}");
        std::fs::write(root.path().join("config.yaml"), config).unwrap();
        root
    }
}
