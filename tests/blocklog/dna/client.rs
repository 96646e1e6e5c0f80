use tokio::time::timeout;
use tonic::{Status, Streaming, transport::Channel};

use self::pb::{stream_client::StreamClient, stream_data_response::Message};
use crate::harness::{Node, PATIENCE};

#[allow(missing_docs, dead_code, clippy::all)]
pub mod pb {
    tonic::include_proto!("apibara.node.v1alpha2");
}

pub async fn channel(address: &str) -> Channel {
    Channel::from_shared(format!("http://{address}")).unwrap().connect().await.unwrap()
}

pub async fn connect(node: &Node) -> StreamClient<Channel> {
    StreamClient::new(channel(&node.grpc[0]).await)
}

pub struct Client(pub Streaming<pb::StreamDataResponse>);

impl Client {
    /// Accepted data from the start.
    pub async fn follow(node: &Node) -> Self {
        Self::request(node, pb::StreamDataRequest::default()).await
    }

    pub async fn request(node: &Node, request: pb::StreamDataRequest) -> Self {
        Self::greeted(connect(node).await.stream_data_immutable(request).await.unwrap()).await
    }

    pub async fn greeted(response: tonic::Response<Streaming<pb::StreamDataResponse>>) -> Self {
        let mut client = Self(response.into_inner());
        assert_eq!(client.take(1).await, ["heartbeat"]);
        client
    }

    pub async fn message(&mut self) -> Result<pb::StreamDataResponse, Status> {
        let message = timeout(PATIENCE, self.0.message()).await.expect("no message came")?;
        Ok(message.expect("the call ended with OK"))
    }

    pub async fn data(&mut self) -> pb::Data {
        match self.message().await.unwrap().message {
            Some(Message::Data(data)) => data,
            other => panic!("expected data: {other:?}"),
        }
    }

    /// The next messages, such as `accepted 1:m1..2:m2 [payload]` or `#7 invalidate 1:m1`.
    pub async fn take(&mut self, count: usize) -> Vec<String> {
        let mut lines = Vec::new();
        for _ in 0..count {
            lines.push(describe(self.message().await.unwrap()));
        }
        lines
    }
}

fn describe(response: pb::StreamDataResponse) -> String {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let cursor = |cursor: &Option<pb::Cursor>| match cursor {
        Some(cursor) if cursor.unique_key[..] == [0; 32] => format!("{}:zeros", cursor.order_key),
        Some(cursor) => format!("{}:{}", cursor.order_key, text(&cursor.unique_key)),
        None => String::new(),
    };
    let body = match response.message.unwrap() {
        Message::Heartbeat(_) => "heartbeat".to_owned(),
        Message::Invalidate(invalidate) => format!("invalidate {}", cursor(&invalidate.cursor)),
        Message::Data(data) => {
            let finality = ["unknown", "pending", "accepted", "finalized"][data.finality as usize];
            let payloads: Vec<_> = data.data.iter().map(|payload| text(payload)).collect();
            let from = cursor(&data.cursor);
            let to = cursor(&data.end_cursor);
            format!("{finality} {from}..{to} [{}]", payloads.join(" "))
        }
    };
    match response.stream_id {
        0 => body,
        id => format!("#{id} {body}"),
    }
}
