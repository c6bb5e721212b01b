//! The `aws-chunked` encoding, signed or not, with or without a trailer. A chunk of any size takes no memory.

use bytes::{Buf, Bytes};

use super::incomplete;
use crate::hashing::{Absorb, Sha256};
use crate::s3::Result;
use crate::s3::auth::ChunkSigner;
use crate::s3::error::Code;

/// The most that a chunk's header, or all that follows the last chunk, may hold.
const MAX_FRAMING_BYTES: usize = 1024;

type Trailers = Vec<(String, String)>;

enum State {
    Header,
    Data { remaining: u64 },
    EndOfData,
    Trailer,
}

pub(super) struct Decoder {
    state: State,
    /// The framing that has been read so far in this state.
    framing: Vec<u8>,
    signer: Option<ChunkSigner>,
    /// The hash of the chunk so far, and the signature that it claims.
    hash: Sha256,
    signature: String,
}

impl Decoder {
    pub(super) fn new(signer: Option<ChunkSigner>) -> Self {
        Decoder { state: State::Header, framing: Vec::new(), signer, hash: Sha256::default(), signature: String::new() }
    }

    /// Consumes `input` up to the end of the next run of content, and returns that. It is empty if the input had none.
    pub(super) fn decode(&mut self, input: &mut Bytes) -> Result<Bytes> {
        while !input.is_empty() {
            if let State::Data { remaining } = &mut self.state {
                let data = input.split_to((*remaining).min(input.len() as u64) as usize);
                *remaining -= data.len() as u64;
                if *remaining == 0 {
                    self.state = State::EndOfData;
                }
                if self.signer.is_some() {
                    self.hash.absorb(&data);
                }
                return Ok(data);
            }
            let line_end = memchr::memchr(b'\n', input).filter(|_| !matches!(self.state, State::Trailer));
            let len = line_end.map_or(input.len(), |at| at + 1);
            if self.framing.len() + len > MAX_FRAMING_BYTES {
                return Err(incomplete());
            }
            self.framing.extend_from_slice(&input[..len]);
            input.advance(len);
            if line_end.is_some() {
                self.end_line()?;
            }
        }
        Ok(Bytes::new())
    }

    fn end_line(&mut self) -> Result<()> {
        let line = std::str::from_utf8(&self.framing)
            .ok()
            .and_then(|line| line.strip_suffix("\r\n"))
            .ok_or_else(incomplete)?;
        self.state = match self.state {
            State::EndOfData if line.is_empty() => State::Header,
            State::Header => {
                let (size, extension) = line.split_once(';').unwrap_or((line, ""));
                let size =
                    u64::from_str_radix(size, 16).ok().filter(|_| !size.starts_with('+')).ok_or_else(incomplete)?;
                extension.strip_prefix("chunk-signature=").unwrap_or_default().clone_into(&mut self.signature);
                if size == 0 { State::Trailer } else { State::Data { remaining: size } }
            }
            _ => return Err(incomplete()),
        };
        self.framing.clear();
        match (&mut self.signer, &self.state) {
            (Some(signer), State::Header | State::Trailer) => {
                signer.verify_chunk(std::mem::take(&mut self.hash).finish().as_ref(), &self.signature)
            }
            _ => Ok(()),
        }
    }

    /// Called at the end of the input, which must have had its last chunk.
    pub(super) fn finish(self) -> Result<Trailers> {
        let State::Trailer = self.state else { return Err(incomplete()) };
        let malformed = || Code::MalformedTrailerError.because("The body's trailer is malformed");
        let (mut trailers, mut signature) = (Trailers::new(), "");
        // Clients differ in how they end the trailer's lines.
        let lines = std::str::from_utf8(&self.framing).map_err(|_| malformed())?.split(['\r', '\n']);
        for line in lines.filter(|line| !line.is_empty()) {
            let (name, value) = line.split_once(':').ok_or_else(malformed)?;
            match name.trim().to_ascii_lowercase() {
                name if name == "x-amz-trailer-signature" => signature = value.trim(),
                name => trailers.push((name, value.trim().to_owned())),
            }
        }
        if let Some(mut signer) = self.signer.filter(|_| !trailers.is_empty() || !signature.is_empty()) {
            let canonical: String = trailers.iter().flat_map(|(name, value)| [name, ":", value, "\n"]).collect();
            signer.verify_trailer(&canonical, signature)?;
        }
        Ok(trailers)
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn decode(encoded: &[u8], step: usize) -> Result<(Vec<u8>, Trailers)> {
        let (mut decoder, mut content) = (Decoder::new(None), Vec::new());
        for mut piece in encoded.chunks(step).map(Bytes::copy_from_slice) {
            while !piece.is_empty() {
                content.extend(decoder.decode(&mut piece)?);
            }
        }
        Ok((content, decoder.finish()?))
    }

    fn encode(chunks: &[Vec<u8>]) -> Vec<u8> {
        chunks.iter().flat_map(|chunk| [format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat()).collect()
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn content_survives_any_splitting(chunks in vec(vec(any::<u8>(), 1..300), 0..5), step in 1..400usize) {
            let encoded = [&encode(&chunks)[..], b"0\r\nName: value\r\n\r\n"].concat();
            let trailers = vec![("name".to_owned(), "value".to_owned())];
            prop_assert_eq!(decode(&encoded, step).unwrap(), (chunks.concat(), trailers));
        }

        #[test]
        fn a_body_without_its_last_chunk_is_refused(chunks in vec(vec(any::<u8>(), 1..40), 1..5), cut in 0..60usize) {
            let encoded = encode(&chunks);
            prop_assert!(decode(&encoded[..encoded.len().saturating_sub(cut)], 7).is_err());
        }

        #[test]
        fn noise_gives_one_outcome_however_it_is_split(noise in "([0-3f;:é+]{0,3}\r?\n){0,8}", step in 1..9usize) {
            prop_assert_eq!(decode(noise.as_bytes(), step).ok(), decode(noise.as_bytes(), 1000).ok());
        }
    }
}
