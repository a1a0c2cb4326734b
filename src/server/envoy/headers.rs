//! Builds the headers that we ask Envoy to set.

use envoy_types::pb::envoy::config::core::v3::header_value_option::HeaderAppendAction;
use envoy_types::pb::envoy::config::core::v3::{HeaderValue, HeaderValueOption};

/// A header to set on the request. With `append` unset, Envoy replaces every existing copy.
pub fn header(name: &str, value: String) -> HeaderValueOption {
    HeaderValueOption {
        header: Some(HeaderValue { key: name.to_owned(), value, ..HeaderValue::default() }),
        ..HeaderValueOption::default()
    }
}

/// Makes a response header overwrite the upstream's. By default Envoy would keep both.
pub fn replacing(option: HeaderValueOption) -> HeaderValueOption {
    HeaderValueOption { append_action: HeaderAppendAction::OverwriteIfExistsOrAdd.into(), ..option }
}
