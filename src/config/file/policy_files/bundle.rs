//! OPA's conventions for the file names in a bundle, and the kinds of bundle that we refuse.

use crate::base::format::json;
use crate::base::format::text::without_bom;
use std::io::{self, Read};
use std::path::Path;

const APPLE_DOUBLE: [u8; 4] = [0, 5, 0x16, 7];

/// Why a bundle is refused: it would behave differently here than in OPA.
#[derive(Debug, thiserror::Error)]
pub enum Unusable {
    /// A delta bundle would load as a bundle with no data.
    #[error("its `patch.json` makes it a delta bundle, and only a whole one can be loaded")]
    Delta,
    /// The signer relies on tampering being detected.
    #[error("it is a signed bundle, and ezauthz does not verify signatures")]
    Signed,
    /// A Wasm bundle's rules may exist only in the compiled module.
    #[error("it is a Wasm bundle, and ezauthz runs only Rego")]
    Wasm,
}

impl Unusable {
    pub fn within(error: &io::Error) -> Option<&Self> {
        error.get_ref()?.downcast_ref()
    }

    pub fn remedy(&self) -> &'static str {
        match self {
            Self::Delta => "correct or replace it",
            Self::Signed => {
                "verify it where you deliver it, and remove its `.signatures.json` there"
            }
            Self::Wasm => "build it without `-t wasm`",
        }
    }
}

pub fn is_signatures(path: &Path) -> bool {
    path.ends_with(".signatures.json")
}

/// Fails if the file at `path` makes its bundle [`Unusable`]. As in OPA, signatures matter only to
/// a server.
pub fn check(
    path: &Path,
    is_for_server: bool,
    content: impl FnOnce() -> io::Result<Vec<u8>>,
) -> io::Result<()> {
    let lists_wasm = |manifest: Vec<u8>| {
        let manifest = json::parse(without_bom(&*manifest));
        manifest.is_ok_and(|manifest| manifest.pointer("/wasm/0").is_some())
    };
    let unusable = if path == Path::new("patch.json") {
        Unusable::Delta
    } else if is_for_server && is_signatures(path) {
        Unusable::Signed
    } else if path.ends_with("policy.wasm")
        || (path.ends_with(".manifest") && lists_wasm(content()?))
    {
        Unusable::Wasm
    } else {
        return Ok(());
    };
    Err(io::Error::other(unusable))
}

/// The path in `data` for a folder's files. As in OPA, leading dots are dropped.
pub fn data_path(folder: &Path) -> Vec<String> {
    let text = folder.to_string_lossy();
    let keys = text.trim_start_matches(['.', '/']).split('/');
    keys.filter(|key| !key.is_empty()).map(str::to_owned).collect()
}

pub fn name_starts_with(path: &Path, start: &str) -> bool {
    path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(start.as_bytes()))
}

/// macOS keeps the attributes of `a.rego` in `._a.rego`, and its `tar` packs those too.
pub fn is_apple_double(path: &Path, content: &[u8]) -> bool {
    name_starts_with(path, "._") && content.starts_with(&APPLE_DOUBLE)
}

/// Whether a file only looks like a module: macOS metadata, or an Emacs lock (a dangling symlink).
pub fn is_litter(path: &Path) -> bool {
    let start = || {
        let mut start = [0; APPLE_DOUBLE.len()];
        std::fs::File::open(path)?.read_exact(&mut start).map(|()| start)
    };
    (name_starts_with(path, ".#") && !path.exists())
        || (name_starts_with(path, "._")
            && start().is_ok_and(|start| is_apple_double(path, &start)))
}
