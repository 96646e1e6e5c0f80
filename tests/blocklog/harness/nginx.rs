//! Real nginx, on a port of its own.

use std::process::{Child, Command};

use rustix::process::{Pid, Signal, kill_process};

use super::{Home, data, eventually, free_address};

pub struct Nginx {
    child: Child,
    pub address: String,
    pub home: Home,
}

impl Nginx {
    /// `config` goes within `http`, and listens on `127.0.0.1:8080`, for which a free port stands in.
    pub async fn start(home: Home, config: &str) -> Option<Self> {
        let program = data::client("nginx")?;
        let address = free_address();
        home.write("blocklog.conf", config.replace("127.0.0.1:8080", &address));
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|k| format!("{k}_temp_path {k};"))
            .concat();
        let user = if rustix::process::geteuid().is_root() { "user root;" } else { "" };
        let main = format!(
            "{user} daemon off; pid pid; error_log stderr crit; events {{ worker_connections 1000; }}
             http {{ {temporary} log_format origin '$upstream_status $request_uri';
                     access_log access.log origin; include blocklog.conf; }}"
        );
        home.write("nginx.conf", main);
        let mut command = Command::new(program);
        command.arg("-p").arg(home.path("")).args(["-e", "stderr", "-c", "nginx.conf"]);
        let nginx = Self { child: command.spawn().unwrap(), address, home };
        let connect =
            async || std::net::TcpStream::connect(&nginx.address).map_err(|e| e.to_string());
        eventually(connect).await;
        Some(nginx)
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        let _ = kill_process(Pid::from_child(&self.child), Signal::TERM);
        let _ = self.child.wait();
    }
}
