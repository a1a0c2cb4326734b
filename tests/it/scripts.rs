//! The scripts that check the project.

use crate::support::server::{folder, repository};
use std::process::Command;

#[test]
#[ignore = "needs git, ruff and mypy: run scripts/test"]
fn new_python_is_linted_and_new_source_is_type_checked() {
    const TYPED: &str = "def one() -> int:\n    return 1\n";
    const UNTYPED: &str = "def one():\n    return 1\n";
    for (name, text, complaint) in [
        ("scripts/new.py", TYPED, None),
        ("scripts/new.py", "import os\n", Some("F401")),
        ("scripts/new.py", UNTYPED, Some("no-untyped-def")),
        ("scripts/new", "#!/usr/bin/env python3\nimport os\n", Some("F401")),
        ("tests/new.py", UNTYPED, None),
        ("tests/new.py", "import os\n", Some("F401")),
        ("scripts/tools.py", "import os\n", None),
    ] {
        let checkout = folder(&[(name, text)]);
        let mut init = Command::new("git");
        assert!(init.args(["init", "--quiet"]).current_dir(&checkout).status().unwrap().success());
        let mut lint = Command::new(repository(".ci/lint-python"));
        let output = lint.current_dir(&checkout).output().unwrap();
        let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert_eq!(output.status.success(), complaint.is_none(), "{name}: {printed}");
        assert!(complaint.is_none_or(|code| printed.contains(code)), "{name}: {printed}");
    }
}
