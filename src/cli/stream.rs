//! `blocklog stream`: works on the application streams of a running node.

use std::{
    ffi::OsString,
    io::{self, IsTerminal, Read, Write},
    os::unix::ffi::OsStringExt,
    time::Duration,
};

use anyhow::{Context, bail, ensure};
use clap::ValueEnum;
use reqwest::{Method, Response, header::CONTENT_TYPE};
use serde::Deserialize;
use url::form_urlencoded::byte_serialize;

use super::{
    client::{Client, NodeArgs, block_on},
    follow::{Chunk, Follower},
    values,
};
use crate::{
    api::durable::{CLOSED, NEXT_OFFSET, ROOT, TTL, encode_path, split_root},
    streams::{ContentType, StreamPath},
    text,
};

/// No node takes a larger body.
const MAX_INPUT_BYTES: u64 = 2 << 30;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Action {
    Create,
    /// Append DATA or the standard input, and print the next offset
    Append,
    /// Print what the stream holds now. JSON messages come one a line
    Read,
    /// Like read, and go on until the stream is closed
    Follow,
    /// List the streams whose paths start with PATH, or all
    List,
    Delete,
}

#[derive(Debug, clap::Args)]
pub struct Args {
    action: Action,

    /// The stream's path below /v1/stream/
    path: Option<String>,

    /// For append, the data. For create, the first data
    #[arg(allow_negative_numbers = true)]
    data: Option<OsString>,

    /// For create and append [default: application/json for create, the stream's own for append]
    #[arg(long, value_name = "TYPE")]
    content_type: Option<String>,

    /// For create, delete the stream once nobody has used it for this long
    #[arg(long, value_name = "TIME", value_parser = values::age)]
    ttl: Option<Duration>,

    /// For create and append, close the stream afterwards. Append then reads no standard input
    #[arg(long)]
    close: bool,

    /// For read and follow, where to start: -1, now or an offset
    #[arg(long, value_name = "OFFSET", default_value = "-1", allow_hyphen_values = true)]
    offset: String,

    #[command(flatten)]
    node: NodeArgs,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let takes_data = matches!(args.action, Action::Create | Action::Append);
    ensure!(takes_data || args.data.is_none(), "only create and append take data");
    let typed = args.path.as_deref().unwrap_or_default();
    let path = split_root(typed).map_or(typed.trim_start_matches('/'), |(_, path)| path);
    ensure!(!path.contains("://"), "give the stream's path, and the node's address with --url");
    if args.action != Action::List {
        ensure!(!path.is_empty(), "name the stream by its path, such as orders/7");
        // A URL library would resolve dots, and the request would reach another stream.
        StreamPath::parse(path.strip_prefix("chains/").unwrap_or(path), usize::MAX)?;
    }
    let route = format!("{ROOT}{}", encode_path(path));
    let client = args.node.require()?;
    block_on(async {
        match args.action {
            Action::Create | Action::Append => write(&args, &client, &route).await,
            Action::Read | Action::Follow => read(&args, &client, &route).await,
            Action::List => list(&client, path).await,
            Action::Delete => client.send(client.request(Method::DELETE, &route)).await.map(drop),
        }
    })
}

async fn write(args: &Args, client: &Client, route: &str) -> anyhow::Result<()> {
    let is_append = args.action == Action::Append;
    let mut data = args.data.clone().unwrap_or_default().into_vec();
    if is_append && args.data.is_none() && !args.close {
        ensure!(!io::stdin().is_terminal(), "give the data as an argument, or pipe it in");
        io::stdin().take(MAX_INPUT_BYTES + 1).read_to_end(&mut data)?;
        ensure!(data.len() as u64 <= MAX_INPUT_BYTES, "the input is larger than 2 GiB");
    }
    let content_type = match &args.content_type {
        Some(given) => given.clone(),
        // Unlike an answer to HEAD, this one can say why it fails.
        None if is_append && !data.is_empty() => header(
            &client.get(&format!("{route}?offset=now"), Duration::ZERO).await?,
            CONTENT_TYPE.as_str(),
        )?,
        None => ContentType::JSON.to_owned(),
    };
    let method = if is_append { Method::POST } else { Method::PUT };
    let mut request = client.request(method, route).header(CONTENT_TYPE, content_type).body(data);
    if args.close {
        request = request.header(CLOSED, "true");
    }
    if let Some(ttl) = args.ttl {
        request = request.header(TTL, ttl.as_secs());
    }
    let response = client.send(request).await?;
    if !is_append && response.status() == 200 && args.data.is_some() {
        bail!("the stream exists already, so the data was not stored. Use append");
    }
    Ok(writeln!(io::stdout(), "{}", header(&response, NEXT_OFFSET.as_str())?)?)
}

fn header(response: &Response, name: &str) -> anyhow::Result<String> {
    let value =
        response.headers().get(name).with_context(|| format!("the answer has no {name}"))?;
    Ok(text::printable(value.as_bytes()))
}

async fn read(args: &Args, client: &Client, route: &str) -> anyhow::Result<()> {
    let query = format!("offset={}", String::from_iter(byte_serialize(args.offset.as_bytes())));
    let mut follower = Follower { client, path: format!("{route}?"), query };
    let mut chunk = follower.read().await?;
    loop {
        print(&chunk)?;
        chunk = match args.action {
            Action::Follow if !chunk.is_closed => follower.read_patiently().await?,
            Action::Read if !chunk.is_up_to_date => follower.read().await?,
            _ => return Ok(()),
        };
    }
}

fn print(chunk: &Chunk) -> anyhow::Result<()> {
    // JSON can have a line break only between its tokens.
    let line =
        |message: &&serde_json::value::RawValue| message.get().replace(['\r', '\n'], " ") + "\n";
    let lines = chunk
        .is_json
        .then(|| chunk.messages())
        .transpose()?
        .map(|all| String::from_iter(all.iter().map(line)));
    let bytes = lines.as_ref().map_or(&chunk.body[..], String::as_bytes);
    let mut out = io::stdout().lock();
    if out.is_terminal() {
        // Others have written this data, so it must not be able to command the terminal.
        let text = String::from_utf8_lossy(bytes);
        let is_control = |c: char| c.is_control() && !matches!(c, '\n' | '\t');
        out.write_all(text.replace(is_control, "\u{fffd}").as_bytes())?;
    } else {
        out.write_all(bytes)?;
    }
    Ok(out.flush()?)
}

async fn list(client: &Client, prefix: &str) -> anyhow::Result<()> {
    #[derive(Deserialize)]
    struct Page {
        streams: Vec<Listed>,
        next: Option<String>,
    }
    #[derive(Deserialize)]
    struct Listed {
        path: String,
        content_type: String,
        closed: bool,
    }

    let mut next = Some(String::new());
    while let Some(after) = next {
        let route = format!(
            "/streams?limit=1000&prefix={}&after={}",
            encode_path(prefix),
            encode_path(&after)
        );
        let page: Page = client.get(&route, Duration::ZERO).await?.json().await?;
        for Listed { path, content_type, closed } in page.streams {
            let [path, content_type] =
                [path, content_type].map(|it| text::printable(it.as_bytes()));
            writeln!(
                io::stdout(),
                "{path}\t{content_type}\t{}",
                if closed { "closed" } else { "open" }
            )?;
        }
        next = page.next;
    }
    Ok(())
}
