//! One HTTP/1.1 connection: any bytes out, responses in.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};

use super::Response;
use crate::wait::PATIENCE;

/// Dropping it hangs up. `Read` and `Write` reach the socket itself.
pub struct Connection {
    stream: BufReader<TcpStream>,
}

impl Connection {
    pub fn open(address: SocketAddr) -> io::Result<Connection> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Connection { stream: BufReader::new(stream) })
    }

    /// Tells the server that nothing more is coming, and keeps listening.
    pub fn finish_sending(&mut self) {
        let _ = self.stream.get_ref().shutdown(Shutdown::Write);
    }

    /// The next response, `100 Continue` included. A body that is cut short is an error.
    pub fn response(&mut self) -> io::Result<Response> {
        let mut response = self.response_head()?;
        if matches!(response.status, ..200 | 204 | 304) {
            return Ok(response);
        }
        let mut body = Vec::new();
        if response.header("transfer-encoding") == Some("chunked") {
            while let len @ 1.. = u64::from_str_radix(&self.line()?, 16).map_err(io::Error::other)? {
                self.append(len, &mut body)?;
                self.line()?;
            }
            while !self.line()?.is_empty() {}
        } else if let Some(len) = response.header("content-length") {
            self.append(len.parse().map_err(io::Error::other)?, &mut body)?;
        } else {
            self.stream.read_to_end(&mut body)?;
        }
        response.body = body;
        Ok(response)
    }

    /// The status and headers of the next response, leaving its body unread.
    pub fn response_head(&mut self) -> io::Result<Response> {
        let line = self.line()?;
        let status = line.split(' ').nth(1).and_then(|status| status.parse().ok());
        let status = status.ok_or_else(|| io::Error::other(format!("not a status line: {line:?}")))?;
        let mut headers = Vec::new();
        while let Some((name, value)) = self.line()?.split_once(':') {
            headers.push((name.to_ascii_lowercase(), value.trim().to_owned()));
        }
        Ok(Response { status, headers, body: Vec::new() })
    }

    fn line(&mut self) -> io::Result<String> {
        let mut line = Vec::new();
        self.stream.read_until(b'\n', &mut line)?;
        let line = line.strip_suffix(b"\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok(String::from_utf8_lossy(line).into_owned())
    }

    fn append(&mut self, len: u64, body: &mut Vec<u8>) -> io::Result<()> {
        let read = (&mut self.stream).take(len).read_to_end(body)?;
        if read as u64 == len { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
    }
}

impl Read for Connection {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.read(buffer)
    }
}

impl Write for Connection {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.get_mut().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
