//! The calls to the child's admin API, which listens only on a private socket.

use crate::model::request::managed::EgressHop;
use crate::server::envoy::resources::STATISTICS_PREFIX;
use http::Method;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

const CALL_LIMIT: Duration = Duration::from_secs(5);
/// Also leaves time for a connection that was just accepted to send its request.
const DRAIN_POLL: Duration = Duration::from_millis(100);

pub struct Admin(reqwest::Client);

impl Admin {
    pub fn new(socket: PathBuf) -> reqwest::Result<Self> {
        let builder = reqwest::Client::builder().unix_socket(socket).no_proxy().tls_certs_only([]);
        builder.timeout(CALL_LIMIT).build().map(Self)
    }

    async fn call(&self, method: Method, target: &str) -> Option<String> {
        let response =
            self.0.request(method, format!("http://envoy/{target}")).send().await.ok()?;
        response.error_for_status().ok()?.text().await.ok()
    }

    /// The name and real address of each listener on TCP. `None` until Envoy accepts connections.
    pub async fn listeners(&self) -> Option<Vec<(String, SocketAddr)>> {
        self.call(Method::GET, "ready").await?;
        let text = self.call(Method::GET, "listeners").await?;
        let pairs = text.lines().filter_map(|line| line.split_once("::"));
        Some(
            pairs
                .filter_map(|(name, address)| Some((name.to_owned(), address.parse().ok()?)))
                .collect(),
        )
    }

    /// Closes the listeners, and waits until every response has been written.
    pub async fn drain(&self) {
        // After the first call, each response tells its client to close the connection.
        self.call(Method::POST, "healthcheck/fail").await;
        self.call(Method::POST, "drain_listeners").await;
        let busy = format!(
            "stats?type=Gauges&filter=^http.{STATISTICS_PREFIX}.*downstream_(rq_active|cx_active|cx_tx_bytes_buffered)$"
        );
        loop {
            tokio::time::sleep(DRAIN_POLL).await;
            if is_idle(&self.call(Method::GET, &busy).await.unwrap_or_default()) {
                return;
            }
        }
    }
}

/// Whether `gauges` show no request under way. A CONNECT to an opened host counts only while a
/// request is inside it.
fn is_idle(gauges: &str) -> bool {
    let sum = |end: &str| {
        let named = gauges
            .lines()
            .filter_map(|line| line.split_once(": "))
            .filter(|(name, _)| name.ends_with(end));
        named.filter_map(|(_, value)| value.parse::<u64>().ok()).sum::<u64>()
    };
    let tunnels = sum(&format!("_{}.downstream_cx_active", EgressHop::Tunnel.name()));
    sum("rq_active") <= tunnels && sum("bytes_buffered") == 0
}
