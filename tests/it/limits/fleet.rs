//! Two nodes behind one Envoy, sharing Redis.

use super::*;
use crate::limits::redis::Node;
use futures_util::StreamExt;

/// Envoy takes turns between the two, for Checks and for streams.
pub async fn envoy_before([one, other]: [&Server; 2], upstream: std::net::SocketAddr) -> Envoy {
    let endpoint = |server: &Server| {
        format!(
            "socket_address: {{address: 127.0.0.1, port_value: {}}}\n",
            server.authz.rsplit(':').next().unwrap()
        )
    };
    let both = format!(
        "{}              - endpoint: {{address: {{{}}}}}\n",
        endpoint(one).replace('}', " }"),
        endpoint(other).trim_end()
    );
    let change = (&*endpoint(one), &*both);
    Envoy::start(&one.authz, upstream, &[change, change]).await
}

#[tokio::test]
#[ignore = "needs Envoy and redis-server: run scripts/test"]
async fn exactly_a_thousand_of_five_thousand_pass() {
    let redis = Node::start("").await;
    let config = |reverses: bool| {
        let route = |window| {
            let all = format!(
                "count: 1000, time_window: 3600, window_type: {window}, redis_timeout: 4000, rejected_code: 429, {}",
                redis.settings()
            );
            let mut settings: Vec<&str> = all.split(", ").collect();
            settings.sort_by(|one, other| if reverses { other.cmp(one) } else { one.cmp(other) });
            format!("{{uri: /{window}, plugins: {{limit-count: {{{}}}}}}}", settings.join(", "))
        };
        format!(
            "routes: [{}]",
            if reverses { ["sliding", "fixed"] } else { ["fixed", "sliding"] }
                .map(route)
                .join(", ")
        )
    };
    let nodes = [Server::start(&config(false)).await, Server::start(&config(true)).await];
    let (envoy, client) = (envoy_before([&nodes[0], &nodes[1]], upstream().await).await, http());
    for window in ["fixed", "sliding"] {
        let request = async |_| {
            client
                .get(format!("http://{}/{window}", envoy.address))
                .send()
                .await
                .unwrap()
                .status()
                .as_u16()
        };
        // As many at once as the usual limit on a process's open files allows.
        let statuses: Vec<u16> =
            futures_util::stream::iter(0..5000).map(request).buffer_unordered(250).collect().await;
        let count = |wanted| statuses.iter().filter(|status| **status == wanted).count();
        assert_eq!((count(200), count(429)), (1000, 4000), "{window}");
    }
    for node in &nodes {
        assert!(node.process.logged("decision").len() > 2000);
    }
}
