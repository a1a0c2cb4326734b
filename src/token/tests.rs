#[path = "../../tests/support/signer.rs"]
pub mod signer;

use super::key_set::REFETCH_INTERVAL;
use super::verifier::MAX_TOKEN_BYTES;
use super::*;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value as Json, json};
use signer::{Signer, encode};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, UNIX_EPOCH};
use tokio::time::sleep;

const NOW: u64 = 1_800_000_000;
const REFRESH: Duration = Duration::from_secs(300);
const ALL: [&str; 9] =
    ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "EdDSA"];

fn claims(changes: &Json) -> Json {
    let mut claims =
        json!({"iss": "https://ci.example", "aud": "us", "sub": "job", "exp": NOW + 600});
    claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    claims
}

fn parse(keys: &[Json]) -> Keys {
    Keys::parse(json!({"keys": keys}).to_string().as_bytes()).unwrap()
}

fn verifier(keys: KeySet, algorithms: &[&str], require_exp: bool) -> Verifier {
    let issuer = Issuer {
        name: "ci".into(),
        url: "https://ci.example".to_owned(),
        require_exp,
        automatic: false,
        keys: Arc::new(keys),
        audience: Audience::OneOf(vec!["other".to_owned(), "us".to_owned()]),
        reviewer: None,
    };
    let algorithms = algorithms.iter().map(|name| parse_algorithm(name).unwrap()).collect();
    let verifier = Verifier::new(vec![issuer], algorithms);
    verifier.start();
    verifier
}

fn fixed(keys: &[Json]) -> Verifier {
    verifier(KeySet::fixed(parse(keys)), &ALL, true)
}

async fn at(verifier: &Verifier, token: &str, now: u64) -> &'static str {
    let verified = verifier.verify(token, UNIX_EPOCH + Duration::from_secs(now)).await;
    verified.map_or_else(|rejection| rejection.refusal.reason.code(), |_| "ok")
}

async fn verdict(verifier: &Verifier, signer: &Signer) -> &'static str {
    at(verifier, &signer.token(&claims(&json!({}))), NOW).await
}

#[tokio::test]
async fn each_algorithm_verifies_only_if_it_is_allowed() {
    for algorithm in ALL {
        let signer = Signer::new(algorithm, "k");
        let with =
            |allowed: &[&str]| verifier(KeySet::fixed(parse(&[signer.jwk()])), allowed, true);
        let others: Vec<_> = ALL.into_iter().filter(|other| *other != algorithm).collect();
        assert_eq!(verdict(&with(&[algorithm]), &signer).await, "ok", "{algorithm}");
        assert_eq!(verdict(&with(&others), &signer).await, "invalid:jwt", "{algorithm}");
    }
}

#[tokio::test]
async fn claims_give_ezoidcs_reasons() {
    let signer = Signer::new("ES256", "k");
    let verifier = fixed(&[signer.jwk()]);
    for (changes, want) in [
        (json!({"aud": ["x", "us"]}), "ok"),
        (json!({"aud": ["x"]}), "invalid:claims:aud"),
        (json!({"aud": null}), "invalid:claims:aud"),
        (json!({"aud": {"us": "us"}}), "invalid:claims:aud"),
        (json!({"iss": "https://ci.example/"}), "invalid:claims:iss"),
        (json!({"iss": null}), "invalid:claims:iss"),
        (json!({"exp": NOW - 60}), "ok"),
        (json!({"exp": NOW - 61}), "invalid:claims:exp"),
        (json!({"exp": null}), "invalid:claims:exp"),
        (json!({"exp": "9999999999"}), "invalid:claims:exp"),
        (json!({"exp": 1_800_000_000.5}), "ok"),
        (json!({"nbf": NOW + 60, "iat": NOW + 60}), "ok"),
        (json!({"nbf": NOW + 61}), "invalid:claims:nbf"),
        (json!({"iat": NOW + 61}), "invalid:claims:iat"),
        (json!({"pad": "x".repeat(MAX_TOKEN_BYTES / 2)}), "ok"),
        (json!({"pad": "x".repeat(MAX_TOKEN_BYTES)}), "invalid:jwt"),
        (json!({"deep": (0..30).fold(json!(1), |inner, _| json!([inner]))}), "invalid:jwt"),
    ] {
        assert_eq!(
            at(&verifier, &signer.token(&claims(&changes)), NOW).await,
            want,
            "{changes:.60}"
        );
    }
    let lenient = self::verifier(KeySet::fixed(parse(&[signer.jwk()])), &ALL, false);
    assert_eq!(at(&lenient, &signer.token(&claims(&json!({"exp": null}))), NOW).await, "ok");
    assert_eq!(
        at(&lenient, &signer.token(&claims(&json!({"exp": 1}))), NOW).await,
        "invalid:claims:exp"
    );
}

#[tokio::test]
async fn forgeries_fail() {
    let signer = Signer::new("RS256", "k");
    let verifier = fixed(&[signer.jwk()]);
    let (good, body) =
        (signer.token(&claims(&json!({}))), encode(claims(&json!({"sub": "root"})).to_string()));
    let parts: Vec<&str> = good.split('.').collect();
    let stranger = Signer::new("ES256", "k");
    assert_eq!(at(&verifier, &good, NOW).await, "ok");
    for (token, want) in [
        (format!("{}.{body}.{}", parts[0], parts[2]), "invalid:kid"),
        (format!("{}.{}.", parts[0], parts[1]), "invalid:kid"),
        (format!("{}.{body}.", encode(r#"{"alg":"none"}"#)), "invalid:jwt"),
        (format!("{}.{body}.{}", encode(r#"{"alg":"HS256","kid":"k"}"#), parts[2]), "invalid:jwt"),
        (
            stranger.sign(&json!({"alg": "ES256", "jwk": stranger.jwk()}), &claims(&json!({}))),
            "invalid:kid",
        ),
        (
            signer.sign(&json!({"alg": "RS256", "kid": "k", "crit": ["b64"]}), &claims(&json!({}))),
            "invalid:jwt",
        ),
        (signer.sign(&json!({"alg": "RS256", "kid": "other"}), &claims(&json!({}))), "invalid:kid"),
        (signer.token(&json!([])), "invalid:jwt"),
        (format!("{good}.{}", parts[2]), "invalid:jwt"),
        (String::new(), "invalid:jwt"),
    ] {
        assert_eq!(at(&verifier, &token, NOW).await, want, "{token}");
    }
}

#[tokio::test]
async fn key_sets_are_read_as_providers_publish_them() {
    let (rsa, ec) = (Signer::new("RS256", "k"), Signer::new("ES256", "k"));
    let changed = |changes: Json| {
        let mut key = rsa.jwk();
        key.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        key
    };
    let modulus = base64::engine::general_purpose::URL_SAFE_NO_PAD
        .decode(rsa.jwk()["n"].as_str().unwrap())
        .unwrap();
    let clutter = [
        json!({"kty": "oct", "kid": "k", "k": "AAAA"}),
        json!({"kty": "AKP", "kid": 7}),
        json!("text"),
        ec.jwk(),
    ];
    for (key, want) in [
        (
            changed(
                json!({"alg": "RS256", "use": "sig", "key_ops": ["verify"], "x5t": "x", "x5c": ["broken"]}),
            ),
            "ok",
        ),
        (changed(json!({"alg": "", "use": null})), "ok"),
        (changed(json!({"kid": null})), "ok"),
        (changed(json!({"n": STANDARD.encode([&[0], modulus.as_slice()].concat())})), "ok"),
        (changed(json!({"use": "enc"})), "invalid:kid"),
        (changed(json!({"alg": "RSA-OAEP"})), "invalid:kid"),
        (changed(json!({"key_ops": ["encrypt"]})), "invalid:kid"),
        (changed(json!({"alg": "PS256"})), "invalid:kid"),
    ] {
        let verifier = fixed(&[&clutter[..], std::slice::from_ref(&key)].concat());
        assert_eq!(verdict(&verifier, &rsa).await, want, "{key}");
        assert_eq!(verdict(&verifier, &ec).await, "ok");
    }
    let without_kid = rsa.sign(&json!({"alg": "RS256"}), &claims(&json!({})));
    assert_eq!(at(&fixed(&[ec.jwk(), rsa.jwk()]), &without_kid, NOW).await, "ok");
}

#[tokio::test]
async fn a_key_may_be_only_a_certificate() {
    for algorithm in ["RS256", "ES256", "ES384", "EdDSA"] {
        let signer = Signer::new(algorithm, "k");
        let certificate = rcgen::CertificateParams::default()
            .self_signed(&rcgen::KeyPair::try_from(signer.pkcs8()).unwrap());
        let key = json!({"kid": "k", "kty": signer.jwk()["kty"], "x5c": [STANDARD.encode(certificate.unwrap().der())]});
        assert_eq!(verdict(&fixed(&[key]), &signer).await, "ok", "{algorithm}");
    }
}

#[tokio::test]
async fn the_cache_never_outlives_exp() {
    let signer = Signer::new("ES256", "k");
    let verifier = fixed(&[signer.jwk()]);
    let token = signer.token(&claims(&json!({})));
    assert_eq!((at(&verifier, &token, NOW).await, verifier.cached().0), ("ok", 1));
    assert_eq!((at(&verifier, &token, NOW + 600).await, verifier.cached().0), ("ok", 0));
    assert_eq!(at(&verifier, &token, NOW).await, "ok");
    assert_eq!(at(&verifier, &token, NOW + 661).await, "invalid:claims:exp");
}

#[tokio::test]
async fn the_cache_is_bounded() {
    let signer = Signer::new("EdDSA", "k");
    let verifier = fixed(&[signer.jwk()]);
    let pad = "x".repeat(23 << 10);
    for number in 0..700 {
        assert_eq!(
            at(&verifier, &signer.token(&claims(&json!({"n": number, "pad": pad}))), NOW).await,
            "ok"
        );
    }
    assert!(matches!(verifier.cached(), (700, 1..=33)), "{:?}", verifier.cached());
}

/// A mock issuer that takes 100 ms to answer. `keys: None` simulates an outage.
#[derive(Default)]
struct Remote {
    keys: Mutex<Option<Vec<Json>>>,
    fetches: AtomicUsize,
}

impl Remote {
    fn start(signers: Option<&[&Signer]>) -> (Arc<Self>, Verifier) {
        let remote = Arc::new(Self::default());
        remote.publish(signers);
        let served = remote.clone();
        let fetch: super::key_set::Fetch = Box::new(move || {
            served.fetches.fetch_add(1, Ordering::Relaxed);
            let keys =
                served.keys.lock().unwrap().as_deref().map(parse).ok_or_else(|| "down".to_owned());
            Box::pin(async { (sleep(Duration::from_millis(100)).await, keys.map(Into::into)).1 })
        });
        (remote, verifier(KeySet::remote("ci".to_owned(), REFRESH, fetch), &ALL, true))
    }

    fn publish(&self, signers: Option<&[&Signer]>) {
        *self.keys.lock().unwrap() =
            signers.map(|signers| signers.iter().map(|signer| signer.jwk()).collect());
    }

    fn fetches(&self) -> usize {
        self.fetches.load(Ordering::Relaxed)
    }
}

#[tokio::test(start_paused = true)]
async fn an_unknown_kid_causes_one_shared_fetch_in_each_interval() {
    let [old, new, later] = ["old", "new", "later"].map(|kid| Signer::new("ES256", kid));
    let (remote, verifier) = Remote::start(Some(&[&old]));
    assert_eq!((verdict(&verifier, &old).await, remote.fetches()), ("ok", 1));

    remote.publish(Some(&[&old, &new]));
    let verdicts = futures_util::future::join_all((0..50).map(|_| verdict(&verifier, &new))).await;
    assert_eq!((verdicts, remote.fetches()), (vec!["ok"; 50], 2));

    remote.publish(Some(&[&old, &later]));
    assert_eq!((verdict(&verifier, &later).await, remote.fetches()), ("invalid:kid", 2));
    sleep(REFETCH_INTERVAL).await;
    let forged = Signer::new("ES256", "old");
    assert_eq!((verdict(&verifier, &forged).await, remote.fetches()), ("invalid:kid", 2));
    assert_eq!((verdict(&verifier, &later).await, remote.fetches()), ("ok", 3));
}

#[tokio::test(start_paused = true)]
async fn a_withdrawn_key_ends_its_cached_tokens() {
    let [old, new] = ["old", "new"].map(|kid| Signer::new("ES256", kid));
    for remaining in [&[&new][..], &[]] {
        let (remote, verifier) = Remote::start(Some(&[&old]));
        let token = old.token(&claims(&json!({})));
        assert_eq!((at(&verifier, &token, NOW).await, verifier.cached().0), ("ok", 1));
        remote.publish(Some(remaining));
        assert_eq!(at(&verifier, &token, NOW).await, "ok");
        sleep(REFRESH + Duration::from_secs(1)).await;
        assert_eq!(at(&verifier, &token, NOW).await, "invalid:kid");
    }
}

#[tokio::test(start_paused = true)]
async fn an_outage_keeps_the_last_keys_and_ends_by_itself() {
    let signer = Signer::new("ES256", "k");
    let (remote, verifier) = Remote::start(None);
    assert_eq!(verdict(&verifier, &signer).await, "unavailable:keys");
    remote.publish(Some(&[&signer]));
    sleep(Duration::from_secs(5)).await;
    assert_eq!(verdict(&verifier, &signer).await, "ok");

    remote.publish(None);
    let before = remote.fetches();
    sleep(REFRESH * 3).await;
    assert_eq!(verdict(&verifier, &signer).await, "ok");
    assert!((10..40).contains(&(remote.fetches() - before)));

    drop(verifier);
    let last = remote.fetches();
    sleep(REFRESH * 3).await;
    assert_eq!(remote.fetches(), last);
}

/// Compares with a fresh verifier that has the same keys and an empty cache.
#[tokio::test(start_paused = true)]
async fn a_cached_verdict_is_the_same_as_a_fresh_one() {
    let mut random = fastrand::Rng::with_seed(9);
    let signers = ["a", "b", "a"].map(|kid| Signer::new("EdDSA", kid));
    // Padding, so that the cache cannot keep the claims of all the tokens.
    let pad = "x".repeat(23 << 10);
    let tokens: Vec<String> = (0..48)
        .map(|n| {
            let times = json!({"exp": NOW + random.u64(..2000), "nbf": NOW + random.u64(..300), "n": n, "pad": pad});
            signers[n % 3].token(&claims(&times))
        })
        .collect();
    let (remote, mut cached) = Remote::start(Some(&[&signers[0], &signers[1]]));
    let reloaded = |verifier: &Verifier| {
        let Issuer { name, url, keys, .. } = &verifier.issuers()[0];
        let issuer = Issuer {
            name: name.clone(),
            url: url.clone(),
            keys: keys.clone(),
            automatic: false,
            require_exp: true,
            audience: Audience::Any,
            reviewer: None,
        };
        Verifier::new(vec![issuer], vec![parse_algorithm("EdDSA").unwrap()])
    };
    let mut seen = std::collections::BTreeSet::new();
    for step in 0..600 {
        match random.u32(..200) {
            0 => cached = reloaded(&cached),
            1..4 => {
                remote.publish(Some(
                    &signers.iter().filter(|_| random.u8(..4) > 0).collect::<Vec<_>>(),
                ));
                sleep(REFRESH + Duration::from_secs(1)).await;
            }
            _ => {}
        }
        let (token, now) =
            (random.choice(&tokens).unwrap(), UNIX_EPOCH + Duration::from_secs(NOW + step * 2));
        let describe = |outcome: Result<Arc<Identity>, Rejection>| {
            outcome
                .map(|it| (it.issuer.clone(), it.claims.clone()))
                .map_err(|it| it.refusal.reason.code())
        };
        let outcome = describe(cached.verify(token, now).await);
        assert!(outcome == describe(reloaded(&cached).verify(token, now).await), "step {step}");
        seen.insert(outcome.err());
    }
    assert_eq!(seen.len(), 4, "{seen:?}");
}

#[tokio::test(start_paused = true)]
async fn no_other_issuer_takes_the_tokens_of_a_cluster_that_reviews_them() {
    let signer = Signer::new("ES256", "k");
    for (learnt, want) in [
        (Some("https://ci.example"), "invalid:claims:iss"),
        (Some("https://cluster.example"), "ok"),
        (None, "unavailable:keys"),
    ] {
        let fetch: super::key_set::Fetch = Box::new(move || {
            let issuer = learnt.map(str::to_owned);
            let published = super::discovery::Published { issuer, ..parse(&[]).into() };
            Box::pin(async move { learnt.map(|_| published).ok_or_else(|| "down".to_owned()) })
        });
        let issuer = |name: &str, keys, automatic: bool| Issuer {
            name: name.into(),
            url: format!("https://{name}.example"),
            require_exp: true,
            automatic,
            keys: Arc::new(keys),
            audience: Audience::Any,
            reviewer: automatic.then(|| Arc::new(Reviewer::new(None))),
        };
        let issuers = vec![
            issuer("ci", KeySet::fixed(parse(&[signer.jwk()])), false),
            issuer("k8s", KeySet::remote("k8s".to_owned(), REFRESH, fetch), true),
        ];
        let verifier = Verifier::new(issuers, vec![parse_algorithm("ES256").unwrap()]);
        verifier.start();
        let token = signer.token(&claims(&json!({"kubernetes.io": {}})));
        assert_eq!(at(&verifier, &token, NOW).await, want);
    }
}
