//! Signals, the exit status, and what is left when the program has ended.

use super::program::{BINARY, Ran, Running};
use super::stand_in::{Lent, StandIn};
use rustix::process::{Pid, Signal, geteuid, kill_process, kill_process_group};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;

const NOBODY: u32 = 65534;

fn pid(number: u32) -> Pid {
    Pid::from_raw(number.cast_signed()).unwrap()
}

/// The process id of the forwarder that serves `program`.
fn forwarder_of(program: &Running) -> u32 {
    let expected = format!("ezauthz\0run-forwarder\0{}\0", program.child.id().unwrap());
    let ids = Path::new("/proc").read_dir().unwrap().flatten();
    let mut ids = ids.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    ids.find(|id| {
        std::fs::read_to_string(format!("/proc/{id}/cmdline")).is_ok_and(|it| it == expected)
    })
    .unwrap()
}

#[tokio::test]
async fn the_exit_status_is_the_programs() {
    let stand_in = StandIn::start().await;
    assert_eq!(Ran::of(&mut stand_in.sh("exit 42")).await.status.code(), Some(42));
    assert_eq!(Ran::of(&mut stand_in.sh("kill -TERM $$")).await.status.signal(), Some(15));
    for (program, code) in [("no-such-program", 127), ("/dev/null", 126)] {
        let ran = Ran::of(&mut stand_in.run(&[program])).await;
        assert!(ran.status.code() == Some(code) && ran.err.contains("cannot run"), "{ran:?}");
    }
    assert_eq!(Ran::of(&mut stand_in.run(&["--cwd", "/usr", "pwd"])).await.ok(), "/usr\n");
    assert_eq!(stand_in.files_left(), 0);
}

/// The program is the very process that was started, so it gets each signal once, from its sender.
#[tokio::test]
async fn the_program_has_runs_process_and_no_child() {
    let stand_in = StandIn::start().await;
    let mut program = Running::start(&mut stand_in.sh("echo $$; read _"));
    let id = program.child.id().unwrap();
    assert_eq!(program.line().await, id.to_string());
    let status =
        std::fs::read_to_string(format!("/proc/{}/status", forwarder_of(&program))).unwrap();
    assert!(status.contains("\nPPid:\t") && !status.contains(&format!("\nPPid:\t{id}\n")));
}

#[tokio::test]
async fn an_ignored_signal_stays_ignored() {
    let stand_in = StandIn::start().await;
    let script = "trap '' HUP; exec ezauthz run -- sh -c 'kill -HUP $$; echo alive'";
    assert_eq!(Ran::of(stand_in.command("sh").args(["-c", script])).await.ok(), "alive\n");
}

#[tokio::test]
async fn a_program_that_is_shutting_down_keeps_its_forwarder() {
    let stand_in = StandIn::start().await;
    let script = "trap '' INT TERM USR1; echo $HTTPS_PROXY; read _";
    let lent = Lent::by(stand_in.sh(script).process_group(0)).await;
    for signal in [Signal::INT, Signal::TERM, Signal::USR1] {
        kill_process_group(pid(lent.program.child.id().unwrap()), signal).unwrap();
    }
    // As systemd stops a service.
    kill_process(pid(forwarder_of(&lent.program)), Signal::TERM).unwrap();
    assert_eq!(lent.token_on(&mut lent.dial().await).await, super::stand_in::TOKEN);
}

#[tokio::test]
async fn sigkill_leaves_no_file_and_no_tunnel() {
    let stand_in = StandIn::start().await;
    let lent = Lent::by(stand_in.lender().process_group(0)).await;
    let mut tunnel = lent.dial().await;
    assert!(tunnel.ask(&lent.request("CONNECT api.test:443 HTTP/1.1")).await.contains(" 200 "));
    assert_eq!(stand_in.files_left(), 1);
    kill_process_group(pid(lent.program.child.id().unwrap()), Signal::KILL).unwrap();
    assert_eq!(lent.program.finish().await.status.signal(), Some(9));
    assert_eq!((stand_in.files_left(), tunnel.message().await), (0, String::new()));
}

#[tokio::test]
async fn the_bundle_is_in_memory_unless_tmpdir_says_otherwise() {
    let stand_in = StandIn::start().await;
    let script = r#"test -s "$SSL_CERT_FILE" && printf %s "$SSL_CERT_FILE""#;
    let path = Ran::of(stand_in.sh(script).env_remove("TMPDIR")).await.ok();
    assert!(path.starts_with("/dev/shm/") && !Path::new(&path).exists(), "{path}");
    Ran::of(stand_in.sh(script).env("TMPDIR", "/dev/null"))
        .await
        .refused("set TMPDIR to a writable");
}

#[tokio::test]
async fn the_forwarders_memory_is_closed_to_its_own_user() {
    let stand_in = StandIn::start().await;
    // Root may read any process, and `nobody` may be unable to reach the binary by its path.
    let binary = std::fs::File::open(BINARY).unwrap();
    let path = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&binary));
    let mut command = stand_in.command(&path);
    if geteuid().is_root() {
        std::fs::set_permissions(&stand_in.temporary, PermissionsExt::from_mode(0o777)).unwrap();
        command.uid(NOBODY).gid(NOBODY).current_dir("/");
    }
    let mut program = Running::start(command.args(["run", "--", "sh", "-c", "echo ready; read _"]));
    program.line().await;
    let owner = |id: u32| std::fs::metadata(format!("/proc/{id}/environ")).unwrap().uid();
    assert_ne!(owner(program.child.id().unwrap()), 0);
    assert_eq!(
        owner(forwarder_of(&program)),
        0,
        "Linux gives a non-dumpable process's files to root"
    );
}

#[tokio::test]
#[ignore = "needs python-with-sdks: run scripts/test"]
async fn a_terminal_stays_the_programs_and_its_ctrl_c_arrives_once() {
    let stand_in = StandIn::start().await;
    let mut terminal = stand_in.command("python-with-sdks");
    let out = Ran::of(terminal.arg(super::program::script("terminal.py"))).await.ok();
    assert!(out.contains("read hello after 1 SIGINT, and the proxy says 200"), "{out}");
}
