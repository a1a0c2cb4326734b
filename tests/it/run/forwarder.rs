//! What the forwarder passes on, and what it refuses.

use super::program::{Ran, patiently};
use super::stand_in::{Lent, StandIn, TOKEN, header, refusal};
use crate::support::peers::tls_before;
use crate::support::pki::Authority;
use crate::support::process::free_port;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const CONNECT: &str = "CONNECT api.test:443 HTTP/1.1\r\nHost: api.test:443";

#[tokio::test]
async fn only_this_runs_password_borrows_the_identity() {
    let stand_in = StandIn::start().await;
    let lent = Lent::by(&mut stand_in.lender()).await;
    let other_run = Lent::by(&mut stand_in.lender()).await;
    assert_eq!(lent.url.host_str(), Some("127.0.0.1"));
    for request in [
        format!("{CONNECT}\r\n\r\n"),
        format!("{CONNECT}\r\nProxy-Authorization: Bearer {TOKEN}\r\n\r\n"),
        other_run.request(CONNECT),
        other_run.request("GET http://api.test/ HTTP/1.1"),
    ] {
        let reply = lent.dial().await.ask(&request).await;
        assert!(reply.starts_with("HTTP/1.1 407"), "{reply}");
        assert!(header(&reply, "proxy-authenticate").unwrap().starts_with("Basic "));
    }
    assert_eq!(stand_in.heard(), [""; 0]);

    let mut wire = lent.dial().await;
    lent.token_on(&mut wire).await;
    let later = wire.ask("GET http://api.test/ HTTP/1.1\r\n\r\n").await;
    assert!(later.starts_with("HTTP/1.1 407"), "{later}");
}

#[tokio::test]
async fn requests_and_replies_pass_with_only_the_credentials_changed() {
    let stand_in = StandIn::start().await;
    let lent = Lent::by(&mut stand_in.lender()).await;
    let mut wire = lent.dial().await;
    for body in ["first", "later"] {
        let start = "POST http://api.test/a%2Fb?c=d HTTP/1.1\r\nHost: api.test\r\nX-MiXed: 1\r\nContent-Length: 5";
        let sent = format!("{start}\r\nProxy-Authorization: Bearer {TOKEN}\r\n\r\n{body}");
        let reply = wire.ask(&(lent.request(start) + body)).await;
        assert_eq!(
            reply,
            format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{sent}", sent.len())
        );
    }
}

#[tokio::test]
async fn tunnels_and_websockets_carry_bytes_both_ways() {
    let stand_in = StandIn::start().await;
    let lent = Lent::by(&mut stand_in.lender()).await;
    for (start, status) in [
        (CONNECT, " 200 "),
        ("CONNECT api.test:443 HTTP/1.0", " 200 "),
        ("GET http://api.test/ HTTP/1.1\r\nConnection: upgrade\r\nUpgrade: websocket", " 101 "),
    ] {
        let mut wire = lent.dial().await;
        let reply = wire.ask(&(lent.request(start) + "early")).await;
        assert!(reply.contains(status), "{reply}");
        assert_eq!(wire.text(5).await, "early");
        let heard = stand_in.heard().concat();
        assert!(heard.lines().next().unwrap().ends_with("HTTP/1.1"), "{heard}");
        assert!(header(&heard, "host").unwrap().starts_with("api.test"));
        assert_eq!(header(&heard, "proxy-authorization"), Some(&*format!("Bearer {TOKEN}")));

        // One side's close leaves the other side's bytes to arrive.
        let (mut reader, mut writer) = tokio::io::split(wire.0);
        let (sent, mut echoed) = (vec![7; 4 << 20], Vec::new());
        let sending = async { writer.write_all(&sent).await.and(writer.shutdown().await) };
        patiently(async { tokio::try_join!(sending, reader.read_to_end(&mut echoed)) })
            .await
            .unwrap();
        assert!(echoed == sent);
    }
}

#[tokio::test]
async fn what_is_not_a_proxy_request_goes_no_further() {
    let stand_in = StandIn::start().await;
    let lent = Lent::by(&mut stand_in.lender()).await;
    let many = "\r\nX-Many: 1".repeat(200);
    for (start, status) in [
        ("GET / HTTP/1.1\r\nHost: api.test", "400"),
        ("not HTTP", "400"),
        (&format!("{CONNECT}{many}"), "431"),
    ] {
        let reply = lent.dial().await.ask(&lent.request(start)).await;
        assert!(reply.starts_with(&format!("HTTP/1.1 {status}")), "{reply}");
    }
    assert_eq!(stand_in.heard(), [""; 0]);
}

#[tokio::test]
async fn a_refusal_passes_unchanged_and_is_explained_once() {
    let stand_in = StandIn::start().await;
    let lent = Lent::by(&mut stand_in.lender()).await;
    for number in [0, 0, 0].into_iter().chain(1..30) {
        let request = lent.request(&format!("CONNECT refused-{number}.test:443 HTTP/1.1"));
        assert_eq!(lent.dial().await.ask(&request).await, refusal(TOKEN));
    }
    let expected = (0..10).map(|number| {
        format!("ezauthz run: the proxy refused refused-{number}.test:443: 403 Forbidden: denied:host: no [2J way for ***; see request r-17 in the server's log")
    });
    assert_eq!(lent.notices().await, expected.collect::<Vec<_>>());
}

#[tokio::test]
async fn a_proxy_that_is_down_gives_502_and_a_line() {
    let stand_in = StandIn::start().await;
    let url = format!("http://127.0.0.1:{}", free_port());
    stand_in.set("url", json!(url));
    let lent = Lent::by(&mut stand_in.lender()).await;
    let reply = lent.dial().await.ask(&lent.request(CONNECT)).await;
    assert!(reply.starts_with("HTTP/1.1 502") && reply.contains(&url), "{reply}");
    let notices = lent.notices().await.concat();
    assert!(notices.contains(&format!("{url}: Connection refused")), "{notices}");
}

#[tokio::test]
async fn the_token_crosses_tls_only_to_a_verified_proxy() {
    let stand_in = StandIn::start().await;
    for (certificate, status) in [
        (stand_in.authority.issue("127.0.0.1"), "200"),
        (stand_in.authority.issue("other.test"), "502"),
        (Authority::new().issue("127.0.0.1"), "502"),
    ] {
        let address = tls_before(&stand_in.proxy, &certificate).await;
        stand_in.set("url", json!(format!("https://{address}")));
        let lent = Lent::by(&mut stand_in.lender()).await;
        let reply = lent.dial().await.ask(&lent.request(CONNECT)).await;
        assert!(reply.starts_with(&format!("HTTP/1.1 {status}")), "{reply}");
        assert_eq!(stand_in.heard().len(), usize::from(status == "200"));
    }
}

#[tokio::test]
async fn an_unusable_answer_starts_no_program() {
    for (key, value, cause) in
        [("url", "socks5://127.0.0.1:1", "is not an HTTP URL"), ("ca", "", "not a PEM certificate")]
    {
        let stand_in = StandIn::start().await;
        stand_in.set(key, json!(value));
        Ran::of(&mut stand_in.sh("echo ran")).await.refused(cause);
        assert_eq!(stand_in.files_left(), 0);
    }
}
