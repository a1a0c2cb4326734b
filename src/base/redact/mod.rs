//! Knows what is secret, and how to mask it. Its users say only where to look.
//!
//! | To | Call |
//! |---|---|
//! | Tell whether a name suggests a secret | [`detect::is_secret_name`], [`detect::may_name_a_secret`] |
//! | Collect the secrets in JSON, headers, a body or a URL | [`detect::secrets_in`] and its siblings |
//! | Scrub known secrets from text, in any encoding | [`Mask`] |
//! | Find or scrub known secrets only as they are written | [`Verbatim`] |
//! | Mask a document that a client may edit and send back | [`mask_json`] and [`restore_json`]; [`mask_rego`] and [`restore_rego`] |
//! | Store a request without its credentials, known or not | [`Redactor`] |
//! | Overwrite known secrets in a stream, keeping its length | [`Scrubber`] |
//! | Name a file in a message | [`shown_path`] |
//!
//! A [`Redactor`] leaves [`OMITTED`] in a secret's place, a [`Scrubber`] one `*` for each byte, and the
//! others leave [`super::secret::MASK`].

pub mod detect;
mod documents;
mod mask;
mod request;
mod scrub;

pub use documents::{mask_json, mask_rego, restore_json, restore_rego};
pub use mask::{Mask, Verbatim, shown_path};
pub use request::{OMITTED, OMITTED_TOKEN, Redactor, is_redacted, repeats_a_part};
pub use scrub::{MIN_SCRUBBED_BYTES, Scrubber};
