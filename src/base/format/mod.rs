//! Text formats: YAML, JSON, IP addresses, times, and the decoding of files.

pub mod address;
pub mod aws_signature;
pub mod credentials;
pub mod http_url;
pub mod json;
pub mod setting_types;
pub mod text;
pub mod time;
pub mod yaml;
