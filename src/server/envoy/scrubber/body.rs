//! Reads a response's body as its headers describe it, so that no secret passes in a compressed or
//! framed form.

use super::frames::{PrefixFormat, Prefixed, WebSocket};
use crate::base::redact::Scrubber;
use flate2::write::{MultiGzDecoder, ZlibDecoder};
use std::io::Write;

/// Values of `Content-Encoding` that servers send with a body that is not compressed.
const NOT_COMPRESSED: [&str; 8] =
    ["", "identity", "none", "binary", "8bit", "utf-8", "utf8", "aws-chunked"];
/// How much compressed input is decoded at once. It can grow a thousandfold.
pub const COMPRESSED_PIECE_BYTES: usize = 4 << 10;
/// A decoded body may have this much, and `MAX_GROWTH` times its compressed size besides. Envoy
/// holds what a slow client has not read.
const FREE_DECODED_BYTES: usize = 8 << 20;
const MAX_GROWTH: usize = 100;

pub struct Body {
    decoder: Option<Box<Decoder>>,
    framing: Framing,
}

enum Framing {
    Lines,
    Prefixed(Prefixed),
    WebSocket(WebSocket),
}

struct Decoder {
    format: Compression,
    /// How many more bytes the decoded body may have.
    allowance: usize,
    has_input: bool,
}

enum Compression {
    Gzip(MultiGzDecoder<Vec<u8>>),
    Deflate(ZlibDecoder<Vec<u8>>),
}

impl Body {
    /// `header` gives all values of one of the response's headers, joined, in lower case. The error
    /// says why the body cannot be read.
    pub fn of(header: impl Fn(&str) -> String) -> Result<Self, &'static str> {
        let encodings = header("content-encoding");
        let encodings = encodings.split(',').map(str::trim);
        let format = match *encodings.filter(|it| !NOT_COMPRESSED.contains(it)).collect::<Vec<_>>()
        {
            [] => None,
            ["gzip" | "x-gzip"] => Some(Compression::Gzip(MultiGzDecoder::new(Vec::new()))),
            ["deflate"] => Some(Compression::Deflate(ZlibDecoder::new(Vec::new()))),
            _ => return Err("its `Content-Encoding` is neither gzip nor deflate"),
        };
        let kind = header("content-type");
        let is_grpc =
            ["application/grpc", "application/connect+"].iter().any(|it| kind.starts_with(it));
        let framing = if header(":status") == "101" {
            Framing::WebSocket(WebSocket::default())
        } else if is_grpc && !kind.starts_with("application/grpc-web-text") {
            Framing::Prefixed(Prefixed::new(PrefixFormat::Grpc))
        } else if kind.starts_with("application/vnd.amazon.eventstream") {
            Framing::Prefixed(Prefixed::new(PrefixFormat::AwsEvents))
        } else {
            Framing::Lines
        };
        let decoder = |format| Decoder { format, allowance: FREE_DECODED_BYTES, has_input: false };
        Ok(Self { decoder: format.map(decoder).map(Box::new), framing })
    }

    pub fn is_compressed(&self) -> bool {
        self.decoder.is_some()
    }

    /// Takes the next bytes from the upstream, and returns those for the client.
    pub fn push(
        &mut self,
        chunk: Vec<u8>,
        is_last: bool,
        scrubber: &mut Scrubber,
    ) -> Result<Vec<u8>, &'static str> {
        let chunk = match &mut self.decoder {
            Some(decoder) => decoder.push(&chunk, is_last)?,
            None => chunk,
        };
        match &mut self.framing {
            Framing::Prefixed(messages) => {
                let mut passed = messages.push(chunk, scrubber)?;
                passed.extend(scrubber.push(Vec::new(), is_last));
                Ok(passed)
            }
            Framing::WebSocket(socket) => socket.push(&chunk, scrubber),
            Framing::Lines => Ok(scrubber.push(chunk, is_last)),
        }
    }
}

impl Decoder {
    fn push(&mut self, chunk: &[u8], is_last: bool) -> Result<Vec<u8>, &'static str> {
        self.has_input |= !chunk.is_empty();
        let decoded = self.format.decode(chunk, is_last && self.has_input);
        let decoded = decoded.map_err(|_| "its compressed body is damaged")?;
        let allowance = self.allowance.saturating_add(MAX_GROWTH * chunk.len());
        self.allowance = allowance
            .checked_sub(decoded.len())
            .ok_or("its body is compressed more than a hundredfold")?;
        Ok(decoded)
    }
}

impl Compression {
    fn decode(&mut self, chunk: &[u8], is_last: bool) -> std::io::Result<Vec<u8>> {
        Ok(std::mem::take(match self {
            Self::Gzip(decoder) => {
                decoder.write_all(chunk)?;
                if is_last { decoder.try_finish() } else { decoder.flush() }?;
                decoder.get_mut()
            }
            Self::Deflate(decoder) => {
                decoder.write_all(chunk)?;
                if is_last { decoder.try_finish() } else { decoder.flush() }?;
                decoder.get_mut()
            }
        }))
    }
}
