//! Builds the headers that we ask Envoy to set.

use envoy_types::pb::envoy::config::core::v3::header_value_option::HeaderAppendAction;
use envoy_types::pb::envoy::config::core::v3::{HeaderValue, HeaderValueOption};
use envoy_types::pb::google::protobuf::BoolValue;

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

/// Makes ext_proc add a line to a header. It reads only the older of the two fields that say so.
#[expect(deprecated, reason = "Envoy 1.40 ignores `append_action` here")]
pub fn appending(option: HeaderValueOption) -> HeaderValueOption {
    HeaderValueOption { append: Some(BoolValue { value: true }), ..option }
}
