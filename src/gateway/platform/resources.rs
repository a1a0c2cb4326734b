//! The caches, counters and sessions that outlive a reload.

use crate::base::cache::lock;
use crate::clients::Clients;
use crate::limits::Limiter;
use crate::model::logouts::Logouts;
use crate::policy::variables::{Loader, VariablePolicy};
use crate::secrets::mint::Minter;
use crate::secrets::mint::totp::Guesses;
use crate::token::Verifiers;
use std::any::Any;
use std::sync::{Arc, Mutex};

/// What one series of configurations keeps between requests. A server has one value for all its
/// reloads, and another for its candidates, which therefore cannot touch live state. A cache
/// allocates nothing until it is used.
///
/// What bounds the process as a whole stays in statics, since a candidate must share it:
/// semaphores, the connection and thread pools, retry budgets, the memory pools, metrics and logs.
/// So do immutable tables and memos of pure functions, such as compiled patterns, TLS
/// configurations and the system's roots, and the table through which the `redis` crate's own
/// connections to a cluster find their settings.
pub struct Resources {
    pub clients: Clients,
    pub minter: Arc<Minter>,
    pub guesses: Guesses,
    pub limiter: Limiter,
    pub logouts: Arc<Logouts>,
    pub verifiers: Verifiers,
    pub variables: Arc<Loader>,
    /// At most one value of each type.
    of_plugins: Mutex<Vec<Arc<dyn Any + Send + Sync>>>,
}

impl Default for Resources {
    fn default() -> Self {
        let clients = Clients::default();
        Self {
            minter: Arc::new(Minter::new(clients.clone())),
            guesses: Guesses::live(),
            variables: Arc::new(Loader::new(clients.clone())),
            limiter: Limiter::new(&clients.redis),
            clients,
            logouts: Arc::default(),
            verifiers: Verifiers::default(),
            of_plugins: Mutex::default(),
        }
    }
}

impl Resources {
    /// Forgets all minted credentials and HTTP replies. A call's options are known only at request
    /// time, so a changed `cache_ttl` cannot invalidate entries selectively.
    pub fn clear_call_caches(&self) {
        self.minter.clear_cache();
        self.clients.http.clear();
    }

    /// Drops the cached values that the variable `name` is made from, or with `None` those of all.
    pub fn flush(&self, policy: &VariablePolicy, name: Option<&str>) {
        let has_calls = match name {
            Some(name) => policy.flush(name, &self.variables),
            None => {
                self.variables.clear();
                true
            }
        };
        if has_calls {
            self.clear_call_caches();
        }
    }

    /// The one `T`, created on first use: for a plugin's own caches.
    pub fn of_plugin<T: Any + Default + Send + Sync>(&self) -> Arc<T> {
        let mut all = lock(&self.of_plugins);
        all.iter().find_map(|one| one.clone().downcast().ok()).unwrap_or_else(|| {
            let new = Arc::<T>::default();
            all.push(new.clone());
            new
        })
    }
}
