//! `init`, `token`, and the pages that a newcomer follows, with their commands as printed.

use super::*;
use crate::support::server::repository;

/// A reader's terminals, in one folder. The ports that a page shows are replaced by free ones.
struct Terminal {
    folder: tempfile::TempDir,
    /// Where the reader's last `cd` has led.
    inside: String,
    ports: Vec<(&'static str, String)>,
    running: Vec<Process>,
}

impl Terminal {
    fn new() -> Self {
        let ports = ["8080", "9080", "9180", "3501"].map(|port| (port, free_port().to_string()));
        Self {
            folder: folder(&[]),
            inside: ".".to_owned(),
            ports: ports.into(),
            running: Vec::new(),
        }
    }

    fn with_free_ports(&self, text: &str) -> String {
        let pattern = regex::Regex::new(r"\b(8080|9080|9180|3501)\b").unwrap();
        let free = |found: &regex::Captures<'_>| {
            self.ports.iter().find(|(port, _)| *port == &found[0]).unwrap().1.clone()
        };
        pattern.replace_all(text, free).into_owned()
    }

    fn shell(&self, script: &str) -> Command {
        let programs = Path::new(env!("CARGO_BIN_EXE_ezauthz")).parent().unwrap().display();
        let mut command = Command::new("bash");
        command
            .args(["-c", &self.with_free_ports(script)])
            .current_dir(self.folder.path().join(&self.inside));
        command
            .env("PATH", format!("{programs}:{}", std::env::var("PATH").unwrap()))
            .env("NO_PROXY", "*");
        command.env("TMPDIR", self.folder.path());
        command
    }

    fn save(&self, name: &str, text: &str) {
        std::fs::write(
            self.folder.path().join(&self.inside).join(name),
            self.with_free_ports(text),
        )
        .unwrap();
    }

    /// Runs a block of commands, and returns what they print. A line that keeps a terminal busy is
    /// started in another.
    async fn type_in(&mut self, block: &str) -> String {
        let is_server =
            |line: &&str| line.starts_with("ezauthz serve") || line.starts_with("python3 ");
        let (servers, commands): (Vec<_>, Vec<_>) = block.lines().partition(is_server);
        for line in servers {
            let mut command = self.shell(&format!("exec {}", line.split(" &").next().unwrap()));
            self.running.push(Process::start(&mut command));
            let (_, port) = &self.ports[usize::from(line.starts_with("ezauthz"))];
            let connected =
                eventually(async || TcpStream::connect(format!("127.0.0.1:{port}")).await.ok())
                    .await;
            assert!(connected.is_some(), "{}", self.running.last().unwrap().output());
        }
        let output =
            tokio::process::Command::from(self.shell(&commands.join("\n"))).output().await.unwrap();
        if let Some((_, inside)) = block.lines().find_map(|line| line.split_once("cd ")) {
            inside.clone_into(&mut self.inside);
            for name in ["config.yaml", "cases.yaml"] {
                self.save(
                    name,
                    &std::fs::read_to_string(self.folder.path().join(inside).join(name)).unwrap(),
                );
            }
        }
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    }

    /// Types each `sh` block of a page. The lines of a `text` block must be in what the block before
    /// it printed, and a `python` or `yaml` block is saved under the name that the prose gives.
    async fn follow(&mut self, page: &str) -> usize {
        let (mut printed, mut compared) = (String::new(), 0);
        let parts: Vec<&str> = page.split("```").collect();
        for [prose, block] in parts.as_chunks().0 {
            let (language, text) = block.split_once('\n').unwrap();
            match language {
                "sh" if text.contains("pip install") => {}
                "sh" => printed = self.type_in(text).await,
                "text" => {
                    for line in self.with_free_ports(text).lines().filter(|line| *line != "...") {
                        assert!(printed.contains(line), "{line:?} is not in:\n{printed}");
                    }
                    compared += 1;
                }
                _ => {
                    let name = prose.rsplit_once(" as `").unwrap().1.split('`').next().unwrap();
                    self.save(name, text);
                }
            }
        }
        compared
    }
}

fn read(page: &str) -> String {
    std::fs::read_to_string(repository(page)).unwrap()
}

#[tokio::test]
#[ignore = "needs Envoy, curl and python3: run scripts/test"]
async fn the_tutorial_works_as_printed() {
    assert!(Terminal::new().follow(&read("docs/tutorial.md")).await >= 6);
}

#[tokio::test]
#[ignore = "needs Envoy, curl and python3: run scripts/test"]
async fn the_readmes_first_configuration_ends_in_a_200() {
    let page = read("README.md");
    let section =
        page.split("## A first configuration").nth(1).unwrap().split("\n## ").next().unwrap();
    assert!(section.contains("200 OK"));
    assert_eq!(Terminal::new().follow(section).await, 1);
}

#[tokio::test]
#[ignore = "needs Envoy and curl: run scripts/test"]
async fn apisixs_first_steps_work_through_the_admin_api() {
    let page = read("docs/migrating/apisix.md");
    let section = page.split("## First steps").nth(1).unwrap().split("\n## ").next().unwrap();
    let mut terminal = Terminal::new();
    terminal.ports[0].1 = named_upstream("a").await.port().to_string();
    assert_eq!(terminal.follow(section).await, 1);
}

#[test]
fn init_writes_files_that_pass_and_never_overwrites_one() {
    for earlier in [&[][..], &[("new/.gitignore", "target\n")]] {
        let outer = folder(earlier);
        assert_eq!(run(&outer, &["init", "new"]).0, 0);
        let inside = outer.path().join("new");
        assert_eq!(run(&inside, &["check", "--strict"]).1, "config.yaml: 0 errors, 0 warnings\n");
        assert_eq!(run(&inside, &["test", "-c", "config.yaml", "cases.yaml"]).1, "PASS: 3/3\n");
        let text = |name: &str| std::fs::read_to_string(inside.join(name)).unwrap();
        let schema = serde_json::from_str(&text("config.schema.json")).unwrap();
        assert!(jsonschema::is_valid(
            &schema,
            &serde_yaml::from_str(&text("config.yaml")).unwrap()
        ));

        let keys = if earlier.is_empty() { "" } else { ".ezauthz/" };
        let key = format!("{keys}development-key.pem");
        assert_eq!(
            text(&format!("{keys}.gitignore")),
            "/development-key.pem\n/egress-ca.key\n*.redb\n"
        );
        assert!(earlier.is_empty() || text(".gitignore") == "target\n");
        assert_eq!(
            std::os::unix::fs::MetadataExt::mode(&inside.join(&key).metadata().unwrap()) & 0o777,
            0o600
        );

        let before = text(&key);
        std::fs::remove_file(inside.join("config.yaml")).unwrap();
        let (code, _, errors) = run(&inside, &["init"]);
        assert!(code == 1 && errors.contains("nothing was written"), "{errors}");
        assert!(text(&key) == before && !inside.join("config.yaml").exists());
    }
}

#[tokio::test]
async fn a_development_issuer_serves_loopback_unless_the_file_says_otherwise() {
    let files = folder(&[]);
    run(&files, &["init"]);
    let token = |claims| run(&files, &["token", "--claims", claims]).1.trim().to_owned();
    let (good, foreign) =
        (token(r#"{"team": "shop"}"#), token(r#"{"team": "shop", "aud": "other"}"#));
    let path = files.path().join("config.yaml");
    let written = std::fs::read_to_string(&path).unwrap();
    for port in ["9080", "3501", "9180"] {
        let exposed = written.replace(&format!("127.0.0.1:{port}"), &format!("0.0.0.0:{port}"));
        std::fs::write(&path, &exposed).unwrap();
        let (code, _, errors) = run(&files, &["serve"]);
        assert!(code != 0 && errors.contains("is a development issuer"), "{errors}");
        std::fs::write(
            &path,
            exposed.replace(
                "    development_key",
                "    allow_beyond_loopback: true\n    development_key",
            ),
        )
        .unwrap();
        assert_eq!(run(&files, &["check"]).0, 0);
    }
    let on_free_ports =
        written.replace(":3501", ":0").replace(":9180", ":0") + "authz: {listen: false}\n";
    std::fs::write(&path, on_free_ports).unwrap();
    let server = Server::start_in(files, &[]).await;
    assert_eq!(server.rest(&good).await, json!({}));
    assert_eq!(server.rest(&foreign).await, "invalid:claims:aud");

    // A clone of the repository has no key, and its cases still pass.
    std::fs::remove_file(server.path("development-key.pem")).unwrap();
    assert_eq!(run(&server.folder, &["test", "-c", "config.yaml", "cases.yaml"]).1, "PASS: 3/3\n");
    assert!(run(&server.folder, &["token", "--claims", "{}"]).2.contains("openssl genpkey"));
}
