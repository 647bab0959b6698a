//! Searching a response's body as it arrives, within a limit on its decoded size.

use std::io::{self, Write};

use flate2::write::MultiGzDecoder;
use http::{Response, header};
use http_body_util::BodyExt;
use hyper::body::Incoming;

use crate::model::text::root_cause;

const MOST_BYTES: usize = 1 << 20;

pub async fn search(response: Response<Incoming>, wanted: &str) -> Result<(), String> {
    let encoding = response.headers().get(header::CONTENT_ENCODING);
    let is_gzip = encoding.is_some_and(|name| name.as_bytes().to_ascii_lowercase().ends_with(b"gzip"));
    let mut search = Search { wanted: wanted.as_bytes(), tail: Vec::new(), seen: 0, is_found: false };
    let fed = match is_gzip {
        true => feed(response.into_body(), &mut MultiGzDecoder::new(&mut search)).await,
        false => feed(response.into_body(), &mut search).await,
    };
    match fed {
        _ if search.is_found => Ok(()),
        _ if search.seen == MOST_BYTES => Err("body match miss in the first 1 MiB".into()),
        Ok(()) => Err("body match miss".into()),
        Err(why) => Err(why),
    }
}

async fn feed(mut body: Incoming, sink: &mut (impl Write + Send)) -> Result<(), String> {
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|why| format!("the body was cut short: {}", root_cause(&why)))?;
        let written = frame.data_ref().map_or(Ok(()), |data| sink.write_all(data).and_then(|()| sink.flush()));
        written.map_err(|why| format!("the body is not valid gzip: {why}"))?;
    }
    Ok(())
}

/// A sink that fails once it needs no more, which stops the decoder and the download alike.
struct Search<'a> {
    wanted: &'a [u8],
    /// The end of what came before, in which a match may have begun.
    tail: Vec<u8>,
    seen: usize,
    is_found: bool,
}

impl Write for Search<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let counted = &bytes[..bytes.len().min(MOST_BYTES - self.seen)];
        self.seen += counted.len();
        self.tail.extend(counted);
        self.is_found |= self.tail.windows(self.wanted.len()).any(|window| window == self.wanted);
        self.tail.drain(..self.tail.len().saturating_sub(self.wanted.len()));
        if self.is_found || self.seen == MOST_BYTES { Err(io::Error::other("enough")) } else { Ok(bytes.len()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
