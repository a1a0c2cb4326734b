//! Binds an address and accepts connections on it.

use super::connection::{self, Shared};
use super::transport::address::usable;
use crate::config::{Address, Role};
use std::io;
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::{TcpListener, UnixListener, UnixStream};
use tokio::sync::Semaphore;
use tokio_util::either::Either;

/// The back-off after a failed accept, as when the process is out of file descriptors.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);
const SOCKET_MODE: u32 = 0o660;

pub struct Listener {
    socket: Either<TcpListener, UnixListener>,
    address: Address,
}

impl Listener {
    /// Returns `None` if the listener is turned off.
    pub async fn bind(address: &Address) -> io::Result<Option<Self>> {
        Ok(match address {
            Address::Off => None,
            Address::Tcp(address) => {
                let socket = TcpListener::bind(usable(*address)).await?;
                Some(Self {
                    address: Address::Tcp(socket.local_addr()?),
                    socket: Either::Left(socket),
                })
            }
            Address::Unix(path) => Some(Self {
                socket: Either::Right(bind_unix(path).await?),
                address: address.clone(),
            }),
        })
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    pub async fn accept_all(self, shared: Shared) {
        let shared = Arc::new(shared);
        let slots = Arc::new(Semaphore::new(max_connections(shared.role)));
        let accepting = async {
            while let Ok(slot) = slots.clone().acquire_owned().await {
                let accepted = match &self.socket {
                    Either::Left(socket) => socket.accept().await.map(|(stream, peer)| {
                        let _ = stream.set_nodelay(true);
                        // On `[::]`, an IPv4 caller appears as `::ffff:a.b.c.d`.
                        let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
                        (Either::Left(stream), Some(peer))
                    }),
                    Either::Right(socket) => {
                        socket.accept().await.map(|(stream, _)| (Either::Right(stream), None))
                    }
                };
                match accepted {
                    Ok((Either::Right(stream), _))
                        if shared.only_peer.as_ref().is_some_and(|is_peer| !is_peer(&stream)) =>
                    {
                        tracing::warn!(
                            "refused a program other than our Envoy on its private socket"
                        );
                    }
                    Ok((stream, peer)) => {
                        let serving = connection::serve(stream, peer, shared.clone());
                        shared.group.tasks.spawn(async move { (serving.await, slot) });
                    }
                    Err(error) => {
                        tracing::warn!(listener = shared.role.key(), %error, "cannot accept a connection");
                        tokio::time::sleep(PAUSE_AFTER_ERROR).await;
                    }
                }
            }
        };
        shared.group.stop.run_until_cancelled(accepting).await;
    }
}

/// The listener's connection limit: its share of the open-file limit, which this raises first (it
/// is often 1,024). Otherwise idle callers on one listener could leave no file descriptors for the
/// proxy, for probes or for reading secrets.
///
/// The fixed caps bound memory: a connection with one ordinary request takes up to 50 KB. Further
/// connections wait in the kernel's backlog.
fn max_connections(role: Role) -> usize {
    let files = rlimit::increase_nofile_limit(u64::MAX).unwrap_or(1024);
    let share = match role {
        Role::Public => (files / 2).min(4096),
        Role::Authz => (files / 4).min(8192),
        Role::Admin => (files / 16).min(1024),
    };
    usize::try_from(share.max(1)).unwrap_or(usize::MAX)
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Address::Unix(path) = &self.address {
            let _ = std::fs::remove_file(path);
        }
    }
}

/// Binds a unix socket. Replaces a stale socket left by a killed process, but no other file.
async fn bind_unix(path: &Path) -> io::Result<UnixListener> {
    let is_socket =
        std::fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket());
    if is_socket
        && UnixStream::connect(path)
            .await
            .is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    {
        std::fs::remove_file(path)?;
    }
    // Nobody can connect before `listen`, by which time the mode is set.
    let socket = tokio::net::UnixSocket::new_stream()?;
    socket.bind(path)?;
    std::fs::set_permissions(path, std::fs::Permissions::from_mode(SOCKET_MODE))?;
    socket.listen(1024)
}
