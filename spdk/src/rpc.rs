//! JSON-RPC methods, with serde for their parameters and results.

use std::ffi::CStr;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{c_text, json, sys, task};

/// The code for parameters that are wrong in themselves. Others are negated error numbers.
pub const INVALID_PARAMS: i32 = sys::SPDK_JSONRPC_ERROR_INVALID_PARAMS;

pub struct Error {
    pub code: i32,
    pub message: String,
}

/// A method, as the type of its parameters. It runs on the app thread.
pub trait Method: DeserializeOwned + 'static {
    const NAME: &CStr;
    /// It may also be called before the framework starts. A JSON configuration then runs it first.
    const EARLY: bool = false;

    fn run(self) -> impl Future<Output = Result<impl Serialize, Error>>;
}

/// Call it from a constructor, or before the application starts.
pub fn register<M: Method>() {
    let states = sys::SPDK_RPC_RUNTIME | if M::EARLY { sys::SPDK_RPC_STARTUP } else { 0 };
    // SAFETY: SPDK copies the name.
    unsafe { sys::spdk_rpc_register_method(M::NAME.as_ptr(), Some(handle::<M>), states) }
}

fn parse<M: Method>(text: &[u8]) -> Result<M, Error> {
    let wrong = |what: String| Error {
        code: INVALID_PARAMS,
        message: format!("{}: {what}. Correct that and call it again.", M::NAME.to_string_lossy()),
    };
    if !text.starts_with(b"{") {
        return Err(wrong("params must be an object of named parameters".into()));
    }
    serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_slice(text)).map_err(|e| {
        // The position is in our copy of the text, which the caller never saw.
        let cause = e.inner().to_string();
        let cause = cause.rsplit_once(" at line ").map_or(&*cause, |(cause, _)| cause);
        match e.path().iter().next() {
            Some(_) => wrong(format!("parameter {}: {cause}", e.path())),
            None => wrong(cause.into()),
        }
    })
}

unsafe extern "C" fn handle<M: Method>(
    request: *mut sys::spdk_jsonrpc_request,
    params: *const sys::spdk_json_val,
) {
    let text = if params.is_null() {
        b"{}".to_vec()
    } else {
        // SAFETY: SPDK parsed `params`, and they live until the request is answered.
        json::capture(|writer| _ = unsafe { sys::spdk_json_write_val(writer, params) })
    };
    task::spawn(async move {
        let answer = async {
            serde_json::to_string(&parse::<M>(&text)?.run().await?).map_err(|error| Error {
                code: sys::SPDK_JSONRPC_ERROR_INTERNAL_ERROR,
                message: error.to_string(),
            })
        };
        let answer = answer.await;
        // SAFETY: a request lives until it is answered, even if its client has gone.
        unsafe {
            match answer {
                Ok(result) => {
                    let writer = sys::spdk_jsonrpc_begin_result(request);
                    json::write(writer, None, &result);
                    sys::spdk_jsonrpc_end_result(request, writer);
                }
                Err(Error { code, message }) => {
                    sys::spdk_jsonrpc_send_error_response(request, code, c_text(&message).as_ptr());
                }
            }
        }
    });
}
