//! A WebSocket client that checks every message against the event schemas.

use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio::{
    net::{TcpSocket, TcpStream},
    time::timeout,
};
use tokio_tungstenite::{
    WebSocketStream, client_async,
    tungstenite::{Error, Message},
};

use crate::harness::{Node, PATIENCE, schema};

pub struct Socket {
    stream: WebSocketStream<TcpStream>,
    schema: jsonschema::Validator,
}

impl Socket {
    /// Fails with the status of a refusal.
    pub async fn try_connect(node: &Node, query: &str) -> Result<Self, u16> {
        let address = node.url.trim_start_matches("http://");
        let socket = TcpSocket::new_v4().unwrap();
        // So that a client that does not read is soon felt.
        socket.set_recv_buffer_size(64 << 10).unwrap();
        let stream = socket.connect(address.parse().unwrap()).await.unwrap();
        match client_async(format!("ws://{address}/chain/v1/stream{query}"), stream).await {
            Ok((stream, _)) => Ok(Self { stream, schema: schema::events() }),
            Err(Error::Http(response)) => Err(response.status().as_u16()),
            Err(error) => panic!("{error}"),
        }
    }

    pub async fn connect(node: &Node) -> Self {
        Self::try_connect(node, "").await.unwrap()
    }

    /// Returns once the node has taken the subscription.
    pub async fn subscribed(node: &Node, topics: &[&str]) -> Self {
        let mut socket = Self::connect(node).await;
        socket.send(json!({"action": "subscribe", "topics": topics})).await;
        socket.ping().await;
        socket
    }

    pub async fn ping(&mut self) {
        self.send(json!({"action": "ping"})).await;
        assert_eq!(self.next().await["type"], "Pong");
    }

    pub async fn send(&mut self, message: impl ToString) {
        self.stream.send(Message::text(message.to_string())).await.unwrap();
    }

    async fn frame(&mut self) -> Message {
        loop {
            match timeout(PATIENCE, self.stream.next())
                .await
                .expect("no message came")
                .unwrap()
                .unwrap()
            {
                Message::Ping(_) => {}
                message => return message,
            }
        }
    }

    pub async fn next(&mut self) -> Value {
        let message = serde_json::from_str(self.frame().await.to_text().unwrap()).unwrap();
        assert!(self.schema.is_valid(&message), "{message}");
        message
    }

    /// The messages up to the event of the block with this hash.
    pub async fn until(&mut self, hash: impl AsRef<[u8]>) -> Vec<Value> {
        let hash = const_hex::encode(hash);
        let mut messages = vec![self.next().await];
        while messages.last().unwrap()["payload"]["hash"] != hash {
            messages.push(self.next().await);
        }
        messages
    }

    /// The reason that the node gives.
    pub async fn closed(&mut self) -> String {
        let Message::Close(Some(frame)) = self.frame().await else { panic!("it is not closed") };
        frame.reason.to_string()
    }
}
