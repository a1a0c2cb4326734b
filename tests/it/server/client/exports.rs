//! `variables env` in real shells, and `variables exec`.

use super::*;
use crate::support::process::Process;
use std::os::unix::process::ExitStatusExt;

/// Text made of the pieces that shells and the Actions runner give a meaning to.
pub fn awkward(random: &mut fastrand::Rng) -> String {
    const PIECES: &str = "'|\"|\\|\n|\r|\r\n|\t| |$|$A|${A}|$(touch ran)|`touch ran`|;touch ran;|\ntouch ran\n|a[$(touch ran)]|&|#|~|:~|*|!|!!|{a,b}|=|<<|EOF|%|%0A|%25|::|::stop-commands::x|é|\u{1}|\u{7f}|\u{2028}|-n|x|42";
    let pieces: Vec<&str> = PIECES.split('|').chain(["|"]).collect();
    (0..random.usize(0..9)).map(|_| pieces[random.usize(..pieces.len())]).collect()
}

/// Evaluates the client's output and then `then`. Nothing in the output may run.
async fn evaluate(shell: &str, fake: &Fake, then: &str) -> Ran {
    let place = folder(&[]);
    let script = format!("exports=$(ezauthz variables env) && eval \"$exports\" && {then}");
    let mut command = command(shell, &fake.environment());
    let ran = finish(command.args(["-c", &script]).current_dir(&place)).await;
    assert_eq!(std::fs::read_dir(&place).unwrap().count(), 0, "{shell} ran a value: {ran:?}");
    ran
}

#[tokio::test]
async fn every_value_and_variable_name_survives_eval() {
    let mut random = fastrand::Rng::with_seed(4);
    let values: Vec<String> = (0..1000).map(|_| awkward(&mut random)).collect();
    let variables = values.iter().enumerate().map(|(at, value)| {
        json!({"name": awkward(&mut random), "export": format!("V{at}"), "value": {"string": value}})
    });
    let body = json!({"variables": variables.collect::<Value>()}).to_string();
    let fake = Fake::replying(200, "", &body).await;
    let all: String = (0..values.len()).map(|at| format!(" \"$V{at}\"")).collect();
    let print = format!("printf '%s\\0'{all}");
    for shell in ["sh", "bash"] {
        let out = evaluate(shell, &fake, &print).await.ok();
        assert_eq!(out.split_terminator('\0').collect::<Vec<_>>(), values, "{shell}");
    }
    let mut exec = command(BINARY, &fake.environment());
    let out = finish(exec.args(["variables", "exec", "--", "sh", "-c", &print])).await.ok();
    assert_eq!(out.split_terminator('\0').collect::<Vec<_>>(), values);
}

#[tokio::test]
async fn no_export_name_makes_a_shell_run_anything() {
    let mut random = fastrand::Rng::with_seed(5);
    let odd = (0..20).map(|_| awkward(&mut random) + "-");
    for name in odd.chain(["1A", "A B", "A[$(touch ran)]", "A=B", "PS1"].map(str::to_owned)) {
        let fake = Fake::exporting(&[("FINE", "1"), (&name, "1")]).await;
        evaluate("bash", &fake, "echo done").await.refused("change its `export`");
    }
    // Whichever of its own variables bash has, it must not evaluate what they are given.
    let own = finish(command("bash", &[]).args(["-c", "compgen -v"])).await.ok();
    assert!(own.lines().any(|name| name == "RANDOM"));
    for name in own.lines() {
        let fake = Fake::exporting(&[(name, "a[$(>ran)]"), (name, "($(>ran))")]).await;
        evaluate("bash", &fake, "true").await;
    }
}

#[tokio::test]
async fn nul_is_refused_and_a_repeated_name_is_reported() {
    let fake = Fake::exporting(&[("A", "hid\0den")]).await;
    for tail in ["env", "exec true"] {
        fake.sh(&format!("ezauthz variables {tail}")).await.refused("holds NUL");
    }
    let fake = Fake::exporting(&[("A", "1"), ("A", "2")]).await;
    let ran = fake.sh("ezauthz variables exec printenv A").await;
    assert!(ran.err.contains("both export `A`"), "{ran:?}");
    assert_eq!(ran.ok(), "2\n");
}

#[tokio::test]
async fn a_command_gets_the_environment_folder_and_input() {
    let fake = Fake::exporting(&[("A", "new"), ("app.key", "dotted")]).await;
    let listed = fake.sh("A=old B=kept ezauthz variables exec env").await.ok();
    for line in ["A=new", "B=kept", "app.key=dotted"] {
        assert!(listed.lines().any(|listed| listed == line), "{listed}");
    }
    assert!(!listed.contains("the-token"), "{listed}");
    let place = folder(&[("file", "in the folder\n")]);
    let line =
        format!("echo piped | ezauthz variables exec --cwd {} cat - file", place.path().display());
    assert_eq!(fake.sh(&line).await.ok(), "piped\nin the folder\n");
    let fake = Fake::exporting(&[("A=B", "1")]).await;
    fake.sh("ezauthz variables exec env").await.refused("cannot hold `=`");
}

#[tokio::test]
async fn a_commands_exit_code_is_ours() {
    let fake = Fake::exporting(&[("A", "1")]).await;
    for (tail, code) in [("-- sh -c 'exit 42'", 42), ("no-such-program", 127), ("/", 126), ("", 2)]
    {
        assert_eq!(fake.sh(&format!("ezauthz variables exec {tail}")).await.code, Some(code));
    }
}

#[tokio::test]
async fn signals_reach_the_command() {
    let fake = Fake::exporting(&[("A", "1")]).await;
    let waiting = "trap 'exit 7' TERM; echo waiting; while :; do sleep 0.05; done";
    // Rust ignores SIGPIPE, which the command must not inherit.
    for (signal, ending) in
        [("TERM", (Some(7), None)), ("KILL", (None, Some(9))), ("PIPE", (None, Some(13)))]
    {
        let mut command = command(BINARY, &fake.environment());
        command.args(["variables", "exec", "--", "sh", "-c", waiting]);
        let mut process = Process::start(command.as_std_mut());
        process.line_with("waiting").await;
        process.signal(signal);
        let status = process.exit().await;
        assert_eq!((status.code(), status.signal()), ending);
    }
}
