//! Tests of `ip-restriction`.

use crate::gateway::testing::*;

#[tokio::test]
async fn addresses_are_matched_in_every_form() {
    let list = "[10.0.0.0/8, 10.1.0.0/16, 192.0.2.7/24, '2001:db8::/32', '::ffff:198.51.100.1']";
    let rig = load(
        &format!(
            "routes: [{{uri: /w, plugins: {{ip-restriction: {{whitelist: {list}}}}}}}, {{uri: /b, plugins: {{ip-restriction: {{blacklist: {list}}}}}}}]"
        ),
        &[],
    );
    for (client, want) in [
        ("10.200.0.1:1", [200, 403]),
        ("[::ffff:192.0.2.200]:1", [200, 403]),
        ("198.51.100.1:1", [200, 403]),
        ("[2001:db8:1::1]:1", [200, 403]),
        ("11.0.0.0:1", [403, 200]),
        ("9.255.255.255:1", [403, 200]),
        ("[::1]:1", [403, 200]),
        ("a socket", [403, 403]),
    ] {
        let source = Peer { address: client.parse().ok(), ..Peer::default() };
        let status = async |path| {
            rig.decide(Incoming {
                source: source.clone(),
                ..get(path, &[("x-real-ip", "10.0.0.1")])
            })
            .await
            .outcome
            .status()
            .as_u16()
        };
        assert_eq!([status("/w").await, status("/b").await], want, "{client}");
    }
}
