//! Writes Envoy's messages as YAML. envoy-types has no text form, so this goes through descriptors.

use envoy_types::pb::envoy::config::bootstrap::v3::Bootstrap;
use prost::{Message, Name};
use prost_reflect::{DescriptorPool, DynamicMessage, SerializeOptions};

/// Every message that `resources` uses. `tests/it/descriptors.rs` keeps it current.
const DESCRIPTORS: &[u8] = include_bytes!("../../../../proto/envoy_config.binpb");

pub fn to_yaml(bootstrap: &Bootstrap) -> anyhow::Result<String> {
    let descriptor =
        DescriptorPool::decode(DESCRIPTORS)?.get_message_by_name(&Bootstrap::full_name());
    let descriptor = descriptor.ok_or_else(|| anyhow::anyhow!("the descriptors lack Bootstrap"))?;
    let message = DynamicMessage::decode(descriptor, bootstrap.encode_to_vec().as_slice())?;
    let options =
        SerializeOptions::new().use_proto_field_name(true).stringify_64_bit_integers(false);
    // A JSON value sorts its keys, so the same configuration always gives the same text.
    let json = message.serialize_with_options(serde_json::value::Serializer, &options)?;
    Ok(serde_yaml::to_string(&json)?)
}
