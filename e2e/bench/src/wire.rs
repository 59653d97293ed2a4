//! Just enough HTTP/1.1 to cost far less than any server does.

use std::io::IoSlice;

use anyhow::{Context, ensure};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

const BUFFER_BYTES: usize = 256 << 10;

pub struct Wire {
    stream: BufReader<TcpStream>,
    line: Vec<u8>,
}

impl Wire {
    pub fn new(stream: TcpStream) -> anyhow::Result<Self> {
        stream.set_nodelay(true)?;
        Ok(Self { stream: BufReader::with_capacity(BUFFER_BYTES, stream), line: Vec::new() })
    }

    pub async fn write(&mut self, first: &[u8], second: &[u8]) -> anyhow::Result<()> {
        let mut slices = &mut [IoSlice::new(first), IoSlice::new(second)][..];
        while !slices.is_empty() {
            let written = self.stream.get_mut().write_vectored(slices).await?;
            IoSlice::advance_slices(&mut slices, written);
        }
        Ok(())
    }

    async fn line(&mut self) -> anyhow::Result<&str> {
        self.line.clear();
        ensure!(self.stream.read_until(b'\n', &mut self.line).await? > 0, "the connection was closed");
        Ok(str::from_utf8(&self.line)?.trim_end())
    }

    async fn skip(&mut self, mut length: u64, mut visit: impl FnMut(&[u8])) -> anyhow::Result<()> {
        while length > 0 {
            let bytes = self.stream.fill_buf().await?;
            ensure!(!bytes.is_empty(), "a body was cut short");
            let taken = length.min(bytes.len() as u64) as usize;
            visit(&bytes[..taken]);
            self.stream.consume(taken);
            length -= taken as u64;
        }
        Ok(())
    }

    /// Reads a request or a response. Gives its first line, and passes its body to `visit`.
    pub async fn read(&mut self, mut visit: impl FnMut(&[u8])) -> anyhow::Result<String> {
        let (first, mut length) = (self.line().await?.to_owned(), Some(0));
        while let Some((name, value)) = self.line().await?.split_once(':') {
            if name.eq_ignore_ascii_case("content-length") {
                length = Some(value.trim().parse()?);
            } else if name.eq_ignore_ascii_case("transfer-encoding") {
                length = None;
            }
        }
        if let Some(length) = length {
            return self.skip(length, visit).await.map(|()| first);
        }
        loop {
            let size = u64::from_str_radix(self.line().await?, 16).context("a chunk has no size")?;
            self.skip(size, &mut visit).await?;
            self.line().await?;
            if size == 0 {
                return Ok(first);
            }
        }
    }
}
