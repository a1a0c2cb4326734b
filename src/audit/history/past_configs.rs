//! Keeps the configurations that the history's decisions were made by, within a bound. A decision
//! has only a weak reference to its own.

use crate::config::ConfigSources;
use std::collections::VecDeque;
use std::sync::{Arc, Weak};

const MAX_CONFIGS: usize = 1024;
const MAX_BYTES: usize = 64 << 20;

/// Oldest first.
#[derive(Default)]
pub struct PastConfigs(VecDeque<Arc<ConfigSources>>);

impl PastConfigs {
    pub fn keep(&mut self, sources: &Arc<ConfigSources>) -> Weak<ConfigSources> {
        if !self.0.iter().rev().any(|known| Arc::ptr_eq(known, sources)) {
            if self.0.len() >= MAX_CONFIGS {
                self.0.pop_front();
            }
            self.0.push_back(sources.clone());
        }
        Arc::downgrade(sources)
    }

    pub fn all(&self) -> Vec<Arc<ConfigSources>> {
        self.0.iter().cloned().collect()
    }

    pub fn remove(&mut self, unwanted: &[Arc<ConfigSources>]) {
        self.0.retain(|known| !unwanted.iter().any(|one| Arc::ptr_eq(one, known)));
    }
}

/// Those of `all` that no decision refers to, or that do not fit the bound beside the later ones.
pub fn unwanted(
    all: Vec<Arc<ConfigSources>>,
    current: Option<Arc<ConfigSources>>,
) -> Vec<Arc<ConfigSources>> {
    let Some(mut later) = current else { return all };
    let (mut unwanted, mut bytes) = (Vec::new(), 0);
    for sources in all.into_iter().rev() {
        if Arc::weak_count(&sources) > 0 && bytes <= MAX_BYTES {
            bytes += sources.bytes_beyond(&later);
            if bytes <= MAX_BYTES {
                later = sources;
                continue;
            }
        }
        unwanted.push(sources);
    }
    unwanted
}
