//! Tests that a replay edits a request as the live decision did.

use super::platform::ReplayPlatform;
use super::recorder::{Depth, RecordingPlatform};
use crate::audit::decision_log::input::RecordedRequest;
use crate::gateway::platform::Live;
use crate::gateway::platform::Platform;
use crate::gateway::testing::{Memory, RequestId, brief, get, load};
use crate::secrets::mint::totp::Guesses;

#[tokio::test]
async fn a_caller_who_passes_without_a_login_loses_authorization() {
    let config = "
routes:
  - uri: /*
    plugins:
      openid-connect:
        discovery: https://login.example/.well-known/openid-configuration
        client_id: site
        session: {secret: sixteen-characters}
        unauth_action: pass
        access_token_in_authorization_header: true
";
    let router = &load(config, &[]).snapshot.router;
    let request = || Box::new(get("/", &[("authorization", "Bearer forged")]));

    let recorder = RecordingPlatform::new(Live::default(), None, Depth::Log);
    recorder.keep(|| RecordedRequest::Check(request()));
    let live = router.check(RequestId::generate(), request(), &recorder).await;
    let (now, (_, input)) = (recorder.now(), recorder.finish(&live.record));
    assert_eq!(brief(live.outcome), "allow -authorization");

    let platform = ReplayPlatform {
        granted: &std::collections::BTreeMap::new(),
        now,
        recording: &input.unwrap().recording,
        counters: &Memory::default(),
        guesses: &Guesses::default(),
    };
    let replayed = router.check(RequestId::generate(), request(), &platform).await;
    assert_eq!(brief(replayed.outcome), "allow -authorization");
}
