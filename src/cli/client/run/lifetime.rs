//! Waits for the end of a process that is not our child.

use rustix::process::Pid;
use std::time::Duration;

const POLL: Duration = Duration::from_millis(100);

pub async fn ended(process: Pid) {
    #[cfg(target_os = "linux")]
    if told_by_kernel(process).await.is_ok() {
        return;
    }
    // For other systems, Linux before 5.3, and sandboxes that forbid `pidfd_open`.
    while is_running(process) {
        tokio::time::sleep(POLL).await;
    }
}

/// A pidfd becomes readable when its process ends. Tokio's type for pipes can wait for that, and
/// unlike `AsyncFd` needs no unsafe code.
#[cfg(target_os = "linux")]
async fn told_by_kernel(process: Pid) -> std::io::Result<()> {
    let pidfd = rustix::process::pidfd_open(process, rustix::process::PidfdFlags::empty())?;
    tokio::net::unix::pipe::Receiver::from_owned_fd_unchecked(pidfd)?.readable().await
}

/// A zombie has ended. Its parent may not collect it until we close the standard error that we share.
fn is_running(process: Pid) -> bool {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", process.as_raw_pid()));
    let is_zombie =
        |stat: String| stat.rsplit_once(") ").is_some_and(|(_, it)| it.starts_with('Z'));
    rustix::process::getpgid(Some(process)) != Err(rustix::io::Errno::SRCH)
        && !stat.is_ok_and(is_zombie)
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::process::{Command, Stdio};

    #[tokio::test]
    async fn polling_agrees_with_the_kernel() {
        let mut child = Command::new("cat").stdin(Stdio::piped()).spawn().unwrap();
        let process = Pid::from_child(&child);
        assert!(is_running(process));
        drop(child.stdin.take());
        ended(process).await;
        assert!(!is_running(process), "a zombie");
        child.wait().unwrap();
        assert!(!is_running(process));
    }
}
