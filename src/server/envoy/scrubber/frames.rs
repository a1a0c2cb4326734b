//! Bodies that are series of messages. Each message is passed on as soon as it is complete, since
//! the client may have to answer it before more can come.

use crate::base::redact::Scrubber;

const COMPRESSED: &str = "a message is compressed, although the request asked for no compression";

/// Messages that each start with their length.
pub struct Prefixed {
    format: PrefixFormat,
    prefix: Vec<u8>,
    /// The bytes of the current message that are still to come.
    remaining: usize,
}

#[derive(Clone, Copy)]
pub enum PrefixFormat {
    /// gRPC and Connect: a byte of flags, and the length of what follows in four bytes.
    Grpc,
    /// AWS's event streams: the whole message's length in four bytes.
    AwsEvents,
}

impl PrefixFormat {
    /// The length of what follows `prefix`. `None` while the prefix is not complete.
    fn length(self, prefix: &[u8]) -> Result<Option<usize>, &'static str> {
        let number = |bytes: &[u8]| Some(u32::from_be_bytes(bytes.try_into().ok()?) as usize);
        match (self, prefix) {
            (Self::Grpc, [flags, ..]) if flags & 1 == 1 => Err(COMPRESSED),
            (Self::Grpc, [_, length @ ..]) => Ok(number(length)),
            (_, length) => Ok(number(length).map(|whole| whole.saturating_sub(4))),
        }
    }
}

impl Prefixed {
    pub fn new(format: PrefixFormat) -> Self {
        Self { format, prefix: Vec::new(), remaining: 0 }
    }

    pub fn push(
        &mut self,
        chunk: Vec<u8>,
        scrubber: &mut Scrubber,
    ) -> Result<Vec<u8>, &'static str> {
        // The last place in the chunk at which a message ends.
        let (mut at, mut boundary) = (0, None);
        while let Some(byte) = chunk.get(at) {
            if self.remaining > 0 {
                let taken = self.remaining.min(chunk.len() - at);
                (at, self.remaining) = (at + taken, self.remaining - taken);
            } else {
                at += 1;
                self.prefix.push(*byte);
                let Some(length) = self.format.length(&self.prefix)? else { continue };
                (self.prefix, self.remaining) = (Vec::new(), length);
            }
            boundary = if self.remaining == 0 { Some(at) } else { boundary };
        }
        let Some(boundary) = boundary else { return Ok(scrubber.push(chunk, false)) };
        let mut complete = chunk;
        let rest = complete.split_off(boundary);
        let mut passed = scrubber.push(complete, true);
        passed.extend(scrubber.push(rest, false));
        Ok(passed)
    }
}

const FINAL: u8 = 0x80;
const EXTENSION_BITS: u8 = 0x70;
const OPCODE: u8 = 0x0f;
const CONTROL: u8 = 0x08;
const MASKED: u8 = 0x80;
const MAX_CONTROL_BYTES: u64 = 125;

/// A server's WebSocket frames (RFC 6455, section 5). A secret may span the fragments of a message,
/// so the text is taken out of its frames and put in new ones.
#[derive(Default)]
pub struct WebSocket {
    head: Vec<u8>,
    /// The current frame's first byte, and how much of its payload is still to come.
    frame: Option<(u8, u64)>,
    /// The current message's opcode, until its first fragment has been passed on.
    opcode: u8,
    control: Vec<u8>,
}

impl WebSocket {
    pub fn push(&mut self, chunk: &[u8], scrubber: &mut Scrubber) -> Result<Vec<u8>, &'static str> {
        let (mut rest, mut passed) = (chunk, Vec::new());
        while let Some((first, remaining)) = self.current_frame(&mut rest)? {
            let length = rest.len().min(usize::try_from(remaining).unwrap_or(usize::MAX));
            let payload = rest.split_off(..length).unwrap_or_default();
            let remaining = remaining - length as u64;
            if first & CONTROL == 0 {
                let is_final = remaining == 0 && first & FINAL != 0;
                let text = scrubber.push(payload.to_vec(), is_final);
                if is_final || !text.is_empty() {
                    let opcode = std::mem::take(&mut self.opcode);
                    write(&mut passed, if is_final { FINAL | opcode } else { opcode }, &text);
                }
            } else {
                self.control.extend(payload);
                if remaining == 0 {
                    scrubber.scrub(&mut self.control);
                    write(&mut passed, first, &std::mem::take(&mut self.control));
                }
            }
            self.frame = (remaining > 0).then_some((first, remaining));
            if rest.is_empty() {
                break;
            }
        }
        Ok(passed)
    }

    /// Reads a frame's head from `rest` if one is due. `None` while that is not complete.
    fn current_frame(&mut self, rest: &mut &[u8]) -> Result<Option<(u8, u64)>, &'static str> {
        while self.frame.is_none()
            && let Some(byte) = rest.split_off_first()
        {
            self.head.push(*byte);
            let [first, second, ref extended @ ..] = *self.head else { continue };
            let length = match (second, extended.len()) {
                _ if first & EXTENSION_BITS != 0 => return Err(COMPRESSED),
                _ if second & MASKED != 0 => return Err("the server has masked a WebSocket frame"),
                (..126, _) => second.into(),
                (126, 2) | (127, 8) => {
                    extended.iter().fold(0, |all, byte| all << 8 | u64::from(*byte))
                }
                _ => continue,
            };
            if first & CONTROL == 0 {
                self.opcode |= first & OPCODE;
            } else if length > MAX_CONTROL_BYTES {
                return Err("a WebSocket control frame is too long");
            }
            (self.frame, self.head) = (Some((first, length)), Vec::new());
        }
        Ok(self.frame)
    }
}

fn write(frames: &mut Vec<u8>, first: u8, payload: &[u8]) {
    frames.push(first);
    match (u8::try_from(payload.len()), u16::try_from(payload.len())) {
        (Ok(length @ ..126), _) => frames.push(length),
        (_, Ok(length)) => frames.extend([126].into_iter().chain(length.to_be_bytes())),
        _ => frames.extend([127].into_iter().chain((payload.len() as u64).to_be_bytes())),
    }
    frames.extend(payload);
}

#[cfg(test)]
mod tests {
    use super::*;

    fn scrubber() -> Scrubber {
        Scrubber::new([("plainkey12345", 0)])
    }

    fn frames(all: &[(u8, &[u8])]) -> Vec<u8> {
        let mut bytes = Vec::new();
        all.iter().for_each(|(first, payload)| write(&mut bytes, *first, payload));
        bytes
    }

    #[test]
    fn a_message_is_passed_on_with_its_last_byte() {
        let grpc = [b"\0\0\0\0\x0dplainkey12345".as_slice(), b"\0\0\0\0\0"];
        let events = [b"\0\0\0\x11plainkey12345".as_slice(), b"\0\0\0\x05x"];
        for (format, messages) in [(PrefixFormat::Grpc, grpc), (PrefixFormat::AwsEvents, events)] {
            let (mut body, mut scrubber) = (Prefixed::new(format), scrubber());
            for message in messages {
                let bytes =
                    message.iter().flat_map(|it| body.push(vec![*it], &mut scrubber).unwrap());
                let passed = String::from_utf8(bytes.collect()).unwrap();
                let sent = String::from_utf8_lossy(message);
                assert_eq!(passed, sent.replace("plainkey12345", "*************"));
            }
        }
        let compressed = b"\0\0\0\0\x01a\x01".to_vec();
        assert!(Prefixed::new(PrefixFormat::Grpc).push(compressed, &mut scrubber()).is_err());
    }

    #[test]
    fn a_secret_is_found_across_a_websockets_fragments() {
        let sent = frames(&[
            (0x01, b"a plaink"),
            (0x89, b"plainkey12345"),
            (0x80, b"ey12345"),
            (0x82, b""),
        ]);
        let expected = frames(&[(0x89, b"*************"), (0x81, b"a *************"), (0x82, b"")]);
        for size in 1..=sent.len() {
            let (mut socket, mut scrubber) = (WebSocket::default(), scrubber());
            let passed = sent.chunks(size).flat_map(|it| socket.push(it, &mut scrubber).unwrap());
            assert_eq!(passed.collect::<Vec<u8>>(), expected, "{size}");
        }
    }

    #[test]
    fn whole_frames_pass_unchanged_and_unreadable_ones_do_not_pass() {
        let sent = frames(&[(0x82, &[7; 126]), (0x82, &vec![7; 70_000])]);
        assert_eq!(WebSocket::default().push(&sent, &mut scrubber()).unwrap(), sent);
        for unreadable in [&b"\xc1\x01a"[..], b"\x81\x81", b"\x89\x7e\x01\x00"] {
            assert!(WebSocket::default().push(unreadable, &mut scrubber()).is_err());
        }
    }
}
