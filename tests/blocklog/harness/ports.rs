//! Ports for servers that must be told their address before they start, or that restart on it.
//!
//! A port is reserved by a socket that is bound with `SO_REUSEADDR` and never listens. Linux then
//! gives that port to no process that asks for any port, and to no outgoing connection. A server
//! that names the port and sets `SO_REUSEADDR`, as all of ours do, can still listen on it.

use std::{net::SocketAddr, sync::Mutex};

use socket2::{Domain, Socket, Type};

/// An address on loopback that stays reserved until this process ends. Connections to it are
/// refused while no server listens there.
pub fn reserve() -> SocketAddr {
    static RESERVED: Mutex<Vec<Socket>> = Mutex::new(Vec::new());
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    let address = socket.local_addr().unwrap().as_socket().unwrap();
    RESERVED.lock().unwrap().push(socket);
    address
}
