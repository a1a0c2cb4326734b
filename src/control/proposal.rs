//! A change goes to the managed Envoys before it takes effect. Otherwise a Check could name a cluster
//! that Envoy does not have yet, or will never accept.

use crate::base::diagnostic::{Diagnostics, Location};
use crate::base::erased::Erased;
use crate::config::{CompiledConfig, ManagedEnvoy};
use std::time::Duration;
use tokio::sync::{mpsc, oneshot};

/// How long a proposal waits for Vault to give its new certificates.
const SECRETS_WAIT: Duration = Duration::from_secs(3);

pub type Proposals = mpsc::Receiver<Proposal>;

pub struct Proposal {
    pub envoy: Erased<ManagedEnvoy>,
    /// False for a change that another node has already stored.
    pub can_be_refused: bool,
    reply: oneshot::Sender<Verdict>,
}

/// The Envoys' answer. They keep the proposed resources for as long as it is held.
#[derive(Default)]
pub(super) struct Verdict {
    /// What they reject, and why.
    rejections: Vec<String>,
    _held: Option<oneshot::Sender<()>>,
}

impl Proposal {
    /// Answers, and waits until the change has taken effect or been given up.
    pub async fn answer(self, rejections: Vec<String>) {
        let (held, released) = oneshot::channel();
        drop(self.reply.send(Verdict { rejections, _held: Some(held) }));
        let _ = released.await;
    }
}

/// The reloader's end. It asks nobody until [`Self::connect`] is called.
#[derive(Default)]
pub(super) struct Proposer {
    sender: Option<mpsc::Sender<Proposal>>,
    /// Whether Envoy is the server's child, which is of no use without the `envoy` key.
    has_child: bool,
}

impl Proposer {
    pub fn connect(&mut self, has_child: bool) -> Proposals {
        let (sender, proposals) = mpsc::channel(1);
        *self = Self { sender: Some(sender), has_child };
        proposals
    }

    /// Fails if an Envoy rejects something that is new in `next`.
    pub async fn propose(&self, next: &CompiledConfig) -> Result<Verdict, Diagnostics> {
        let (verdict, mut errors) = (self.ask(next, true).await, Diagnostics::default());
        if self.has_child && !next.has_envoy() {
            let remedy = "put it back, or start the server without `--with-envoy`";
            errors.push(Location::new("envoy", 0).error("`--with-envoy` needs this key", remedy));
        }
        for rejection in &verdict.rejections {
            errors.push(
                Location::new("envoy", 0).error(rejection, "correct that; nothing has changed"),
            );
        }
        if errors.has_errors() { Err(errors) } else { Ok(verdict) }
    }

    /// Like [`Self::propose`], for a change that another node has already stored.
    pub async fn announce(&self, next: &CompiledConfig) -> Verdict {
        self.ask(next, false).await
    }

    async fn ask(&self, next: &CompiledConfig, can_be_refused: bool) -> Verdict {
        let Some((sender, envoy)) = self.sender.as_ref().zip(next.envoy()) else {
            return Verdict::default();
        };
        envoy.secrets.refresh(true, SECRETS_WAIT).await;
        let (reply, verdict) = oneshot::channel();
        drop(sender.send(Proposal { envoy, can_be_refused, reply }).await);
        verdict.await.unwrap_or_default()
    }
}
