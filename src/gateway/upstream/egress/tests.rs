use super::ca::Problem;
use super::*;
use crate::model::request::{Incoming, ValidationSettings};
use crate::policy::variables::HostPattern;
use std::time::SystemTime;

fn hosts(patterns: &[&str]) -> Hosts {
    Hosts::new(&patterns.iter().map(|it| HostPattern::or_any(it).unwrap()).collect::<Vec<_>>())
}

fn pair() -> (String, String) {
    let (cert, key) = Ca::generate(SystemTime::now()).unwrap();
    (cert, key.expose().to_string())
}

fn read(cert: &str, key: &str) -> Result<Ca, Problem> {
    Ca::read(cert, key, SystemTime::now())
}

/// A proxy with a new authority, for ports 443 and 8443.
pub fn proxy(opened: &[&str], tunnel: &[&str]) -> Egress {
    let (cert, key) = pair();
    let settings = EgressSettings {
        listen: ([127, 0, 0, 1], 0).into(),
        url: None,
        tls: None,
        ca: read(&cert, &key).ok(),
        trust: Digest(0),
        ports: vec![443, 8443],
        tunnel: hosts(tunnel),
    };
    Egress::new(Arc::new(settings), hosts(opened))
}

fn request(method: &str, authority: &str) -> Http {
    let target = if method == "CONNECT" { "" } else { "/" }.to_owned();
    let incoming =
        Incoming { method: method.into(), authority: authority.into(), target, ..<_>::default() };
    Box::new(incoming).validate(ValidationSettings::default()).unwrap()
}

#[test]
fn a_request_goes_to_its_own_host_on_an_allowed_port() {
    let egress = proxy(&["api.example.com", "*.s3.example"], &["pypi.example", "*.example.com"]);
    for (method, authority, expected) in [
        ("GET", "API.example.com", "API.example.com opened AnyAddress"),
        ("GET", "api.example.com:80", "api.example.com opened AnyAddress"),
        ("GET", "api.example.com.:8443", "api.example.com:8443 opened AnyAddress"),
        ("CONNECT", "api.example.com:80", "api.example.com:443 opened AnyAddress"),
        ("CONNECT", "a.b.s3.example:443", "a.b.s3.example:443 opened PublicAddresses"),
        ("CONNECT", "pypi.example:443", "pypi.example:443 unopened AnyAddress"),
        ("CONNECT", "www.example.com:443", "www.example.com:443 unopened PublicAddresses"),
        ("CONNECT", "pypi.example:80", "denied:port"),
        ("GET", "api.example.com:22", "denied:port"),
        ("GET", "api.example.com:0", "invalid:request"),
        ("TRACE", "api.example.com", "invalid:request"),
        ("CONNECT", "s3.example:443", "denied:host"),
        ("CONNECT", "api.example.com.evil.test:443", "denied:host"),
    ] {
        let mut http = request(method, authority);
        let got = match egress.target(&mut http, EgressHop::Proxy) {
            Ok(Target { is_opened, reach, .. }) => {
                format!(
                    "{} {}opened {reach:?}",
                    http.sent.authority,
                    if is_opened { "" } else { "un" }
                )
            }
            Err(refusal) => refusal.reason.code().to_owned(),
        };
        assert_eq!(got, expected, "{method} {authority}");
    }
}

#[test]
fn a_tunnel_serves_only_the_host_that_it_was_made_for() {
    let egress = proxy(&["a.example", "b.example"], &["c.example"]);
    for (connect, sni, host, agrees) in [
        ("a.example:443", "A.example", "a.example", true),
        ("a.example:443", "", "a.example:80", true),
        ("a.example:443", "a.example", "b.example", false),
        ("a.example:443", "b.example", "b.example", false),
        ("a.example:443", "b.example", "a.example", false),
        ("a.example:443", "a.example", "a.example:8443", false),
        ("c.example:443", "c.example", "c.example", false),
        ("", "a.example", "a.example", false),
    ] {
        let mut http = request("GET", host);
        http.sent.mark(managed::TUNNEL_TARGET, connect);
        http.sent.server_name = sni.to_owned();
        assert_eq!(
            egress.target(&mut http, EgressHop::Tunnel).is_ok(),
            agrees,
            "{connect} {sni} {host}"
        );
    }
}

#[test]
fn a_ticket_opens_only_with_the_key_of_its_authority() {
    let ((old_cert, old_key), (new_cert, new_key)) = (pair(), pair());
    let mut connect = request("CONNECT", "a.example:443");
    connect.sent.headers.insert(managed::PROXY_AUTHORIZATION.into(), "Basic eDphLmIuYw==".into());
    connect.sent.source.address = Some(([192, 0, 2, 1], 9).into());
    let ticket = read(&old_cert, &old_key).unwrap().ticket(&connect).unwrap();

    let mut inner = Incoming::default();
    let new = read(&new_cert, &new_key).unwrap();
    assert!(new.redeem(ticket.expose(), &mut inner).is_none() && inner.headers.is_empty());
    let both = read(&(new_cert + &old_cert), &(old_key + &new_key)).unwrap();
    both.redeem(ticket.expose(), &mut inner).unwrap();
    assert_eq!(inner.headers[managed::PROXY_AUTHORIZATION], "Bearer a.b.c");
    assert_eq!(inner.source.address, connect.sent.source.address);
    assert_eq!(inner.marked(managed::TUNNEL_TARGET), Some("a.example:443"));
}

#[test]
fn an_authority_that_cannot_work_is_refused_with_the_cause() {
    let ((cert, key), (_, other_key)) = (pair(), pair());
    let leaf =
        read(&cert, &key).unwrap().issue(["a.example"], SystemTime::now(), READ_TIMEOUT).unwrap();
    for (cert, key, cause) in [
        (&*cert, &*other_key, "fits no certificate"),
        (&key, &key, "holds no certificate"),
        (&cert, &cert, "no usable private key"),
        (&cert, &key.repeat(3), "more than two keys"),
        (&leaf.chain, leaf.key.expose(), "may not sign others"),
    ] {
        assert!(read(cert, key).err().unwrap().1.contains(cause), "{cause}");
    }
    let saved = |text: &str| format!("\r\n{}\r\n", text.replace('\n', "\r\n"));
    assert!(read(&saved(&cert), &saved(&key)).unwrap().warnings.is_empty());
    let later = SystemTime::now() + Duration::from_hours(24 * 3640);
    assert!(Ca::read(&cert, &key, later).unwrap().warnings[0].1.contains("within 30 days"));
}

#[test]
fn a_tunnel_closes_as_late_as_its_token_allows() {
    let (egress, connect) = (proxy(&["a.example"], &[]), request("CONNECT", "a.example:443"));
    for (remaining, lifetime) in [(3, 45), (189, 45), (190, 180), (1809, 180), (u64::MAX, 1800)] {
        let edits = egress.open(&connect, Duration::from_secs(remaining));
        assert_eq!(*edits.forwarding.unwrap().cluster, tunnel_listener(lifetime));
    }
}
