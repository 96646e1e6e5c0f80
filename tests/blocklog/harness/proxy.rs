//! An HTTP proxy in front of the S3 server, which fails the requests that a test chooses, and
//! counts what it has done to them.

use std::{
    collections::BTreeMap,
    io::{self, BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    sync::Arc,
    thread,
    time::Duration,
};

use parking_lot::Mutex;

/// What a request does to the archive.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Operation {
    ReadCatalog,
    ReadPage,
    ReadSegment,
    WriteCatalog,
    WriteHint,
    WritePage,
    WriteSegment,
    BeginUpload,
    WritePart,
    CompleteUpload,
    AbortUpload,
    /// Any request of the stream archive that changes nothing.
    ReadStreams,
    WriteStreams,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    /// 403. Like the four below it, it is answered without asking the server.
    Denied,
    /// 404.
    NotFound,
    /// 409, which S3 gives to a write that it wants to be sent again.
    Conflict,
    /// 500.
    InternalError,
    /// 503.
    SlowDown,
    /// The server gets the request this much later.
    Delay(Duration),
    /// The server does the work, and the connection closes with no reply.
    LostReply,
    /// The server does the work, and the reply is 502.
    BadGateway,
    /// The last bit of a reply's body is wrong.
    FlippedBit,
}

/// Chooses the fault for a request, given its method, target and range.
type Chooser = Box<dyn FnMut(&str) -> Option<Fault> + Send>;

#[derive(Default)]
struct State {
    choosers: BTreeMap<Operation, Chooser>,
    requests: u64,
    /// The requests that the server carried out.
    succeeded: BTreeMap<Operation, usize>,
    injected: BTreeMap<(Operation, Fault), usize>,
}

pub struct Proxy {
    pub address: SocketAddr,
    server: SocketAddr,
    state: Mutex<State>,
    /// S3 decides a conditional write atomically, and the test server does not.
    conditional_write: Mutex<()>,
}

impl Proxy {
    pub fn start(server: SocketAddr) -> Arc<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let state = Mutex::default();
        let proxy = Arc::new(Self { address, server, state, conditional_write: Mutex::default() });
        let weak = Arc::downgrade(&proxy);
        thread::spawn(move || {
            while let (Ok((client, _)), Some(proxy)) = (listener.accept(), weak.upgrade()) {
                // It fails if the node is killed during the request.
                thread::spawn(move || proxy.answer(&client));
            }
        });
        proxy
    }

    pub fn choose(
        &self,
        operation: Operation,
        chooser: impl FnMut(&str) -> Option<Fault> + Send + 'static,
    ) {
        self.state.lock().choosers.insert(operation, Box::new(chooser));
    }

    /// Gives these faults to the next requests of one kind.
    pub fn fail(
        &self,
        operation: Operation,
        faults: impl IntoIterator<Item = Fault, IntoIter: Send + 'static>,
    ) {
        let mut faults = faults.into_iter();
        self.choose(operation, move |_| faults.next());
    }

    pub fn heal(&self) {
        self.state.lock().choosers.clear();
    }

    pub fn requests(&self) -> u64 {
        self.state.lock().requests
    }

    pub fn succeeded(&self, operation: Operation) -> usize {
        self.state.lock().succeeded.get(&operation).copied().unwrap_or_default()
    }

    /// The faults so far. One that spoils a reply counts only if the request had succeeded.
    pub fn injected(&self) -> BTreeMap<(Operation, Fault), usize> {
        self.state.lock().injected.clone()
    }

    /// Each connection carries one request.
    fn answer(&self, mut client: &TcpStream) -> io::Result<()> {
        let request = Request::read(client)?;
        let operation = request.operation();
        let name = request.name();
        let fault = {
            let mut state = self.state.lock();
            state.requests += 1;
            state.choosers.get_mut(&operation).and_then(|chooser| chooser(&name))
        };
        let count = || {
            let injected = &mut self.state.lock().injected;
            fault.into_iter().for_each(|it| *injected.entry((operation, it)).or_default() += 1);
        };
        let refusal = match fault {
            Some(Fault::Denied) => Some((403, "AccessDenied")),
            Some(Fault::NotFound) => Some((404, "NoSuchKey")),
            Some(Fault::Conflict) => Some((409, "ConditionalRequestConflict")),
            Some(Fault::InternalError) => Some((500, "InternalError")),
            Some(Fault::SlowDown) => Some((503, "SlowDown")),
            _ => None,
        };
        if let Some((status, code)) = refusal {
            count();
            return client.write_all(&request.error(status, code));
        }
        if let Some(Fault::Delay(delay)) = fault {
            count();
            thread::sleep(delay);
        }

        let is_conditional =
            request.header("if-none-match").or(request.header("if-match")).is_some();
        let turn = is_conditional.then(|| self.conditional_write.lock());
        let mut reply = request.send(self.server)?;
        drop(turn);
        if reply.starts_with(b"HTTP/1.1 2") {
            *self.state.lock().succeeded.entry(operation).or_default() += 1;
            match fault {
                Some(Fault::LostReply) => reply.clear(),
                Some(Fault::BadGateway) => reply = request.error(502, "BadGateway"),
                Some(Fault::FlippedBit) if request.method() == "GET" => {
                    *reply.last_mut().unwrap() ^= 1;
                }
                _ => return client.write_all(&reply),
            }
            count();
        }
        client.write_all(&reply)
    }
}

struct Request {
    /// The request line and the headers, each with its line ending.
    head: String,
    body: Vec<u8>,
}

impl Request {
    fn read(client: &TcpStream) -> io::Result<Self> {
        let mut reader = BufReader::new(client);
        let mut request = Self { head: String::new(), body: Vec::new() };
        while !request.head.ends_with("\r\n\r\n") {
            if reader.read_line(&mut request.head)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        request.head.truncate(request.head.len() - 2);
        let len = request.header("content-length").map_or(0, |len| len.parse().unwrap());
        request.body.resize(len, 0);
        reader.read_exact(&mut request.body)?;
        Ok(request)
    }

    fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(": "));
        headers.find(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    fn method(&self) -> &str {
        self.head.split(' ').next().unwrap()
    }

    fn target(&self) -> &str {
        self.head.split(' ').nth(1).unwrap()
    }

    /// It is the same for each attempt at one request.
    fn name(&self) -> String {
        [self.method(), self.target(), self.header("range").unwrap_or_default()].join(" ")
    }

    fn operation(&self) -> Operation {
        let has = |part| self.target().contains(part);
        let is_of_streams = has("/streams/") || has("%2Fstreams%2F") || has("?delete");
        match self.method() {
            "GET" | "HEAD" if is_of_streams => Operation::ReadStreams,
            _ if is_of_streams => Operation::WriteStreams,
            "GET" | "HEAD" if has("/catalog/") => Operation::ReadCatalog,
            "GET" | "HEAD" if has("/pages/") => Operation::ReadPage,
            "GET" | "HEAD" => Operation::ReadSegment,
            "PUT" if has("/catalog/latest") => Operation::WriteHint,
            "PUT" if has("/catalog/") => Operation::WriteCatalog,
            "PUT" if has("/pages/") => Operation::WritePage,
            "PUT" if has("partNumber=") => Operation::WritePart,
            "PUT" => Operation::WriteSegment,
            "POST" if has("?uploads") => Operation::BeginUpload,
            "POST" if has("uploadId=") => Operation::CompleteUpload,
            "DELETE" if has("uploadId=") => Operation::AbortUpload,
            _ => panic!("an archive never needs {}", self.name()),
        }
    }

    /// The server's whole reply.
    fn send(&self, server: SocketAddr) -> io::Result<Vec<u8>> {
        let mut socket = TcpStream::connect(server)?;
        let mut reply = Vec::new();
        socket.write_all(
            &[self.head.as_bytes(), b"connection: close\r\n\r\n", &self.body].concat(),
        )?;
        socket.read_to_end(&mut reply).map(|_| reply)
    }

    fn error(&self, status: u16, code: &str) -> Vec<u8> {
        let body = match self.method() {
            "HEAD" => String::new(),
            _ => format!("<Error><Code>{code}</Code></Error>"),
        };
        let head = format!("HTTP/1.1 {status} {code}\r\nconnection: close\r\n");
        format!("{head}content-length: {}\r\n\r\n{body}", body.len()).into_bytes()
    }
}
