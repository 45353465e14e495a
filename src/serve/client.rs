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
use spdk_bdev_csraid::volume_list::VolumeList;

use super::display;
use super::inventory::{MemberInfo, Release, TargetInfo};
use super::offers::Offer;
use super::plan::Call;
use super::shell::CommandLines;

const METHOD_NOT_FOUND: i64 = -32601;
/// For queries only. Other calls have no limit, since starting an array may include a recovery.
const QUERY_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Debug)]
pub struct Client {
    socket: PathBuf,
}

/// The `error` object of a JSON-RPC response.
#[derive(Debug, Deserialize)]
pub struct RpcError {
    pub code: i64,
    pub message: String,
}

impl fmt::Display for RpcError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&display::printable(&self.message))
    }
}

impl std::error::Error for RpcError {}

/// The parts of `bdev_get_bdevs` that are used here.
#[derive(Debug, Deserialize)]
pub struct Bdev {
    pub name: String,
    #[serde(default)]
    pub claimed: bool,
    #[serde(default)]
    driver_specific: Value,
}

impl Bdev {
    /// The file or device under an aio bdev, or under a file bdev of ours, which shows it alike.
    pub fn file(&self) -> Option<&Path> {
        self.driver_specific["aio"]["filename"].as_str().map(Path::new)
    }

    /// The method that has it take the present size of its [`Self::file`].
    pub fn rescan_method(&self) -> &'static str {
        match self.driver_specific.get("csraid_file") {
            Some(_) => "bdev_csraid_file_rescan",
            None => "bdev_aio_rescan",
        }
    }

    /// Whether a sync of its file has failed, after which it takes no writes.
    pub fn has_failed_sync(&self) -> bool {
        self.driver_specific["csraid_file"]["sync_failed"] == true
    }
}

impl Client {
    pub fn new(socket: PathBuf) -> Self {
        Self { socket }
    }

    pub fn commands(&self) -> CommandLines {
        CommandLines::for_socket(&self.socket)
    }

    pub fn socket(&self) -> &Path {
        &self.socket
    }

    /// Calls a method that changes something, and waits for as long as it takes.
    pub fn call(&self, method: &str, params: Value) -> Result<Value> {
        self.exchange(method, params, None)
    }

    /// `call`, for one that `plan` has built.
    pub fn send(&self, call: &Call) -> Result<Value> {
        self.call(call.method, call.params.clone())
    }

    /// Calls a method that only reports, with a timeout, and parses its result.
    pub fn query<T: DeserializeOwned>(&self, method: &str, params: Value) -> Result<T> {
        serde_json::from_value(self.exchange(method, params, Some(QUERY_TIMEOUT))?).with_context(|| {
            format!("the answer to {method} is of another version; use the csraid that matches the target")
        })
    }

    /// Like `query`, with `None` if the application has no such method.
    fn query_if_supported<T: DeserializeOwned>(
        &self,
        method: &str,
        params: Value,
    ) -> Result<Option<T>> {
        match self.query(method, params) {
            Err(error)
                if error
                    .downcast_ref()
                    .is_some_and(|rpc: &RpcError| rpc.code == METHOD_NOT_FOUND) =>
            {
                Ok(None)
            }
            answer => answer.map(Some),
        }
    }

    pub fn arrays(&self) -> Result<Vec<Status>> {
        self.query_if_supported("bdev_csraid_get_bdevs", Value::Null)?.with_context(|| {
            format!(
                "the SPDK application on {} has no csraid module; start it with \
                 LD_PRELOAD=libspdk_bdev_csraid.so",
                self.socket.display()
            )
        })
    }

    /// The arrays with this name or UUID, the running one first. It is an error if there is none.
    pub fn arrays_named(&self, name: &str) -> Result<Vec<Status>> {
        let (mut found, others): (Vec<_>, Vec<_>) =
            self.arrays()?.into_iter().partition(|array| super::has_name_or_uuid(array, name));
        found.sort_by_key(|array| !super::is_running(array));
        if found.is_empty() {
            let names: Vec<_> =
                others.iter().map(|array| display::printable(&array.name)).collect();
            let has = if names.is_empty() { "none".into() } else { names.join(", ") };
            bail!("there is no array called \"{name}\"; this target has {has}");
        }
        Ok(found)
    }

    pub fn array(&self, name: &str) -> Result<Status> {
        Ok(self.arrays_named(name)?.swap_remove(0))
    }

    pub fn bdevs(&self) -> Result<Vec<Bdev>> {
        self.query("bdev_get_bdevs", Value::Null)
    }

    pub fn has_bdev(&self, name: &str) -> Result<bool> {
        Ok(self.bdevs()?.iter().any(|bdev| bdev.name == name))
    }

    /// Returns once every module has examined the bdevs that have appeared so far.
    pub fn wait_for_examine(&self) -> Result<()> {
        self.call("bdev_wait_for_examine", Value::Null).map(drop)
    }

    /// `None` if the application is not `csraid serve`. Arrays have their present names in it.
    pub fn target_info(&self) -> Result<Option<TargetInfo>> {
        let info: Option<TargetInfo> =
            self.query_if_supported("csraid_target_get_info", Value::Null)?;
        let Some(mut info) = info else { return Ok(None) };
        info.follow_renames(&self.arrays()?);
        Ok(Some(info))
    }

    /// Empty if the application is not `csraid serve`. With `refresh`, it first catches up.
    pub fn offers(&self, refresh: bool) -> Result<Vec<Offer>> {
        let offers =
            self.query_if_supported("csraid_target_get_exports", json!({"refresh": refresh}));
        Ok(offers?.unwrap_or_default())
    }

    pub fn volumes(&self) -> Result<Vec<VolumeList>> {
        Ok(self.query_if_supported("bdev_csraid_volume_list", Value::Null)?.unwrap_or_default())
    }

    /// Has `csraid serve` lock a member that the caller is about to attach. Returns false if the
    /// target has attached it, or is attaching it, itself.
    pub fn hold_member(&self, member: &MemberInfo) -> Result<bool> {
        Ok(self.call("csraid_target_hold_member", json!(member))? != false)
    }

    /// Has `csraid serve` unlock a member that the caller has detached.
    pub fn release_member(&self, release: &Release) -> Result<()> {
        self.call("csraid_target_release_member", json!(release)).map(drop)
    }

    fn exchange(&self, method: &str, params: Value, timeout: Option<Duration>) -> Result<Value> {
        #[derive(Deserialize)]
        struct Response {
            #[serde(default)]
            result: Value,
            error: Option<RpcError>,
        }

        let mut request = json!({"jsonrpc": "2.0", "id": 1, "method": method});
        if params.as_object().is_some_and(|params| !params.is_empty()) {
            request["params"] = params;
        }
        let mut stream =
            UnixStream::connect(&self.socket).map_err(|error| self.connect_error(&error))?;
        stream.set_read_timeout(timeout)?;
        let no_answer = || {
            let socket = self.socket.display();
            anyhow!("the target on {socket} did not answer {method}; see its log")
        };
        stream.write_all(request.to_string().as_bytes()).map_err(|_| no_answer())?;
        let mut input = serde_json::Deserializer::from_reader(BufReader::new(stream));
        match Response::deserialize(&mut input).map_err(|_| no_answer())? {
            Response { error: Some(error), .. } => Err(error.into()),
            Response { result, .. } => Ok(result),
        }
    }

    fn connect_error(&self, error: &io::Error) -> anyhow::Error {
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
