//! An HTTP server that records each request and answers as a test says: a webhook, or a store that misbehaves.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;

use crate::unused_address;

/// A request that came.
#[derive(Clone, Debug)]
pub struct Heard {
    pub method: String,
    /// The path and the query.
    pub target: String,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Heard {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_str())
    }
}

pub enum Answer {
    /// A status, lines of headers that each end in CRLF, and a body.
    Whole(u16, String, Vec<u8>),
    /// The status, and then bytes until the client hangs up.
    Endless(u16),
    /// Nothing, until the client hangs up.
    Silence,
}

impl Answer {
    pub fn of(status: u16, body: impl Into<Vec<u8>>) -> Answer {
        Answer::Whole(status, String::new(), body.into())
    }
}

type Script = dyn Fn(&Heard) -> Answer + Send + Sync;

struct Shared {
    script: Box<Script>,
    heard: Mutex<Vec<(Heard, bool)>>,
    is_dropped: AtomicBool,
}

pub struct Mock {
    address: SocketAddr,
    shared: Arc<Shared>,
}

impl Mock {
    pub fn start(script: impl Fn(&Heard) -> Answer + Send + Sync + 'static) -> Mock {
        let listener = TcpListener::bind((unused_address().ip(), 0)).unwrap();
        let shared = Arc::new(Shared { script: Box::new(script), heard: Mutex::default(), is_dropped: false.into() });
        let mock = Mock { address: listener.local_addr().unwrap(), shared: shared.clone() };
        thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| !shared.is_dropped.load(SeqCst)) {
                let shared = shared.clone();
                thread::spawn(move || converse(&stream, &shared));
            }
        });
        mock
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Every request so far, in order.
    pub fn heard(&self) -> Vec<Heard> {
        self.shared.heard.lock().unwrap().iter().map(|(heard, _)| heard.clone()).collect()
    }

    /// Those that it answered with a success.
    pub fn taken(&self) -> Vec<Heard> {
        self.shared.heard.lock().unwrap().iter().filter(|(_, taken)| *taken).map(|(heard, _)| heard.clone()).collect()
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.shared.is_dropped.store(true, SeqCst);
        drop(TcpStream::connect(self.address));
    }
}

fn read_request(reader: &mut impl BufRead) -> io::Result<Heard> {
    let lines = reader.lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect::<Vec<_>>();
    let [method, target, _] = lines.first().map_or(Vec::new(), |line| line.split(' ').collect())[..] else {
        return Err(io::ErrorKind::UnexpectedEof.into());
    };
    let headers = lines[1..].iter().filter_map(|line| line.split_once(": "));
    let headers = headers.map(|(name, value)| (name.to_lowercase(), value.to_owned())).collect();
    let mut heard = Heard { method: method.into(), target: target.into(), headers, body: Vec::new() };
    heard.body.resize(heard.header("content-length").map_or(0, |len| len.parse().unwrap()), 0);
    reader.read_exact(&mut heard.body).map(|()| heard)
}

fn converse(mut stream: &TcpStream, shared: &Shared) -> io::Result<()> {
    let mut reader = BufReader::new(stream);
    loop {
        let heard = read_request(&mut reader)?;
        let (answer, is_head) = ((shared.script)(&heard), heard.method == "HEAD");
        shared
            .heard
            .lock()
            .unwrap()
            .push((heard, matches!(answer, Answer::Whole(200..300, ..) | Answer::Endless(200..300))));
        match answer {
            Answer::Whole(status, headers, body) => {
                let head = format!("HTTP/1.1 {status} X\r\n{headers}content-length: {}\r\n\r\n", body.len());
                stream.write_all(&[head.as_bytes(), if is_head { &[] } else { &body }].concat())?;
            }
            Answer::Endless(status) => {
                write!(stream, "HTTP/1.1 {status} X\r\n\r\n")?;
                io::copy(&mut io::repeat(b' '), &mut stream)?;
            }
            Answer::Silence => return reader.read(&mut [0]).map(drop),
        }
    }
}
