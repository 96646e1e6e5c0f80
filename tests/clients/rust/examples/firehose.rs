//! Streams or fetches with `firehose-rs`, and prints each block as a line of JSON.
//!
//! Usage: firehose URL stream STOP [CURSOR] | firehose URL fetch NUMBER [HASH]

use firehose_rs::{FetchClient, Request, SingleBlockRequest, StreamClient};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let args: Vec<_> = std::env::args().skip(1).collect();
    let (url, number, text) = (args[0].clone(), args[2].parse()?, args.get(3).cloned());
    let text_of = |payload: Vec<u8>| String::from_utf8(payload);
    if args[1] == "fetch" {
        let request = match text {
            Some(hash) => SingleBlockRequest::new_by_block_hash_and_number(hash, number),
            None => SingleBlockRequest::new_by_block_number(number),
        };
        let response = FetchClient::connect(url).await?.block(request).await?.into_inner();
        println!("{:?}", text_of(response.block.ok_or("no block")?.value)?);
        return Ok(());
    }
    let cursor = text.unwrap_or_default();
    let request = Request { stop_block_num: number, cursor, ..Default::default() };
    let mut stream = StreamClient::connect(url).await?.blocks(request).await?.into_inner();
    while let Some(response) = stream.message().await? {
        let step = response.step().as_str_name();
        let payload = text_of(response.block.ok_or("no block")?.value)?;
        println!("[{step:?}, {payload:?}, {:?}]", response.cursor);
    }
    Ok(())
}
