//! The certificates of opened hosts, which Envoy asks for by name during a client's handshake.

use super::catalog::{Resource, Resources};
use crate::base::digest::Digest;
use crate::gateway::upstream::egress::Egress;
use crate::model::request::host_of;
use crate::server::envoy::resources::{self, NO_SERVER_NAME};
use envoy_types::util::pack_any;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

const LIFETIME: Duration = Duration::from_hours(72);
const RENEWED_AFTER: Duration = Duration::from_hours(24);
/// How many one Envoy keeps, since callers choose the names under a wildcard. The oldest then goes,
/// and Envoy asks for it again when a client needs it.
const MAX_CERTIFICATES: usize = 2048;

/// One Envoy's certificates.
#[derive(Default)]
pub struct Certificates {
    /// The names that Envoy has asked for, oldest first.
    wanted: VecDeque<Arc<str>>,
    issued: HashMap<Arc<str>, Issued>,
}

struct Issued {
    /// A digest of the authority and the hosts.
    basis: Digest,
    time: SystemTime,
    resource: Resource,
}

impl Certificates {
    pub fn want(&mut self, names: &[String]) {
        for name in names {
            if !self.wanted.iter().any(|known| **known == **name) {
                self.wanted.push_back(name.as_str().into());
            }
            if self.wanted.len() > MAX_CERTIFICATES {
                self.wanted.pop_front();
            }
        }
    }

    /// The certificates that Envoy should have at `now`. Issues those that are new, due, or from
    /// another authority, and forgets the names that are not opened.
    pub fn current(&mut self, egress: Option<&Egress>, now: SystemTime) -> Resources {
        let mut earlier = std::mem::take(&mut self.issued);
        for name in &self.wanted {
            let issued = egress.and_then(|egress| renewed(egress, name, earlier.remove(name), now));
            self.issued.extend(issued.map(|issued| (name.clone(), issued)));
        }
        self.wanted.retain(|name| self.issued.contains_key(name));
        self.issued.iter().map(|(name, issued)| (name.clone(), issued.resource.clone())).collect()
    }
}

fn renewed(
    egress: &Egress,
    name: &str,
    earlier: Option<Issued>,
    now: SystemTime,
) -> Option<Issued> {
    let ca = egress.settings.ca.as_ref()?;
    let host = host_of(name).filter(|host| egress.opened.reach(host).is_some());
    let hosts: Vec<&str> = if name == NO_SERVER_NAME {
        egress.opened.addresses().collect()
    } else {
        host.as_deref().into_iter().collect()
    };
    let basis = ca.digest.and(&Some(hosts.join(" ")).filter(|all| !all.is_empty())?);
    let is_fresh = |it: &Issued| now.duration_since(it.time).is_ok_and(|age| age < RENEWED_AFTER);
    if let Some(earlier) = earlier.filter(|it| it.basis == basis && is_fresh(it)) {
        return Some(earlier);
    }
    let failed = |error: &_| tracing::error!(%error, "cannot issue a certificate");
    let pair = ca.issue(hosts, now, LIFETIME).inspect_err(failed).ok()?;
    let version = Digest::of_texts(&[&pair.chain]);
    let message = Arc::new(pack_any(resources::secret(name, &pair)));
    Some(Issued { basis, time: now, resource: Resource { version, message } })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gateway::upstream::egress::tests::proxy;

    fn names(resources: &Resources) -> Vec<&str> {
        resources.keys().map(|name| &**name).collect()
    }

    #[test]
    fn only_opened_hosts_get_certificates_and_each_is_renewed_in_time() {
        let (egress, now) =
            (proxy(&["api.example.com", "*.s3.example"], &["other.example"]), SystemTime::now());
        let mut certificates = Certificates::default();
        let asked = [
            "API.example.com",
            "a.b.s3.example",
            "other.example",
            "s3.example",
            "a b",
            NO_SERVER_NAME,
        ];
        certificates.want(&asked.map(str::to_owned));
        let first = certificates.current(Some(&egress), now);
        assert_eq!(names(&first), ["API.example.com", "a.b.s3.example"]);

        let hours = Duration::from_hours;
        assert!(certificates.current(Some(&egress), now + hours(23)) == first);
        let renewed = certificates.current(Some(&egress), now + hours(25));
        assert_eq!(names(&renewed), names(&first));
        assert!(renewed.values().zip(first.values()).all(|(new, old)| new != old));

        let rotated =
            certificates.current(Some(&proxy(&["api.example.com"], &[])), now + hours(25));
        assert_eq!(names(&rotated), ["API.example.com"]);
        assert!(rotated["API.example.com"] != renewed["API.example.com"]);
    }

    #[test]
    fn the_oldest_names_make_room() {
        let mut certificates = Certificates::default();
        let asked: Vec<String> =
            (0..MAX_CERTIFICATES + 2).map(|n| format!("{n}.example")).collect();
        certificates.want(&asked);
        assert_eq!(
            (certificates.wanted.len(), &*certificates.wanted[0]),
            (MAX_CERTIFICATES, "2.example")
        );
    }
}
