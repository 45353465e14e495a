//! A JSON-RPC client for an SPDK application's Unix socket.

use std::fmt;
use std::io::{self, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use csraid_engine::Status;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::plan::Call;
use super::words::{self, Commands};

const METHOD_NOT_FOUND: i64 = -32601;
/// How long a question may go unanswered. Orders may take as long as a recovery does.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Debug)]
pub struct Client {
    socket: PathBuf,
}

/// The target's answer was no.
#[derive(Debug, Deserialize)]
pub struct Refused {
    pub code: i64,
    pub message: String,
}

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&words::printable(&self.message))
    }
}

impl std::error::Error for Refused {}

/// The parts of `bdev_get_bdevs` that are used here.
#[derive(Debug, Deserialize)]
pub struct Bdev {
    pub name: String,
    #[serde(default)]
    driver_specific: Value,
}

impl Bdev {
    /// The file or device under an aio bdev.
    pub fn file(&self) -> Option<&Path> {
        self.driver_specific["aio"]["filename"].as_str().map(Path::new)
    }
}

impl Client {
    pub fn new(socket: PathBuf) -> Self {
        Self { socket }
    }

    pub fn commands(&self) -> Commands {
        Commands::for_socket(&self.socket)
    }

    pub fn socket(&self) -> &Path {
        &self.socket
    }

    /// Gives an order, and waits for as long as it takes.
    pub fn order(&self, method: &str, params: Value) -> Result<Value> {
        self.exchange(method, params, None)
    }

    pub fn make(&self, call: &Call) -> Result<Value> {
        self.order(call.method, call.params.clone())
    }

    pub fn ask<T: DeserializeOwned>(&self, method: &str, params: Value) -> Result<T> {
        serde_json::from_value(self.exchange(method, params, Some(PATIENCE))?).with_context(|| {
            format!("the answer to {method} is of another version; use the csraid that matches the target")
        })
    }

    /// Like `ask`, with `None` if the application has no such method.
    pub fn ask_if_known<T: DeserializeOwned>(
        &self,
        method: &str,
        params: Value,
    ) -> Result<Option<T>> {
        match self.ask(method, params) {
            Err(error)
                if error.downcast_ref().is_some_and(|no: &Refused| no.code == METHOD_NOT_FOUND) =>
            {
                Ok(None)
            }
            answer => answer.map(Some),
        }
    }

    pub fn arrays(&self) -> Result<Vec<Status>> {
        self.ask_if_known("bdev_csraid_get_bdevs", Value::Null)?.with_context(|| {
            format!(
                "the SPDK application on {} has no csraid module; start it with \
                 LD_PRELOAD=libspdk_bdev_csraid.so",
                self.socket.display()
            )
        })
    }

    /// The arrays called `name`, the running one first. There is at least one.
    pub fn arrays_called(&self, name: &str) -> Result<Vec<Status>> {
        let (mut found, others): (Vec<_>, Vec<_>) =
            self.arrays()?.into_iter().partition(|array| super::answers_to(array, name));
        found.sort_by_key(|array| !super::is_running(array));
        if found.is_empty() {
            let names: Vec<_> = others.iter().map(|array| words::printable(&array.name)).collect();
            let has = if names.is_empty() { "none".into() } else { names.join(", ") };
            bail!("there is no array called \"{name}\"; this target has {has}");
        }
        Ok(found)
    }

    pub fn array(&self, name: &str) -> Result<Status> {
        Ok(self.arrays_called(name)?.swap_remove(0))
    }

    pub fn bdevs(&self) -> Result<Vec<Bdev>> {
        self.ask("bdev_get_bdevs", Value::Null)
    }

    fn exchange(&self, method: &str, params: Value, patience: Option<Duration>) -> Result<Value> {
        #[derive(Deserialize)]
        struct Answer {
            #[serde(default)]
            result: Value,
            error: Option<Refused>,
        }

        let mut request = json!({"jsonrpc": "2.0", "id": 1, "method": method});
        if params.as_object().is_some_and(|params| !params.is_empty()) {
            request["params"] = params;
        }
        let mut stream = UnixStream::connect(&self.socket).map_err(|error| self.absent(&error))?;
        stream.set_read_timeout(patience)?;
        let silent = || {
            let socket = self.socket.display();
            anyhow!("the target on {socket} did not answer {method}; see its log")
        };
        stream.write_all(request.to_string().as_bytes()).map_err(|_| silent())?;
        let mut input = serde_json::Deserializer::from_reader(BufReader::new(stream));
        match Answer::deserialize(&mut input).map_err(|_| silent())? {
            Answer { error: Some(refused), .. } => Err(refused.into()),
            Answer { result, .. } => Ok(result),
        }
    }

    fn absent(&self, error: &io::Error) -> anyhow::Error {
        let socket = self.socket.display();
        match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => anyhow!(
                "no target is running on {socket}; start one with `csraid serve FILE`, or name \
                 its socket with --socket"
            ),
            ErrorKind::PermissionDenied => {
                anyhow!("{socket} is for its owner only; run this as that user, or with sudo")
            }
            _ => anyhow!("cannot connect to {socket}: {error}"),
        }
    }
}
