//! The options of a WebSocket check.

use http::HeaderName;

use super::{Check, CheckType, RequestOptions, TargetForm, TlsOptions};
use crate::model::{
    FeatureLevel, Invalid, LazyBox, Secret,
    Shape::{Document, Text, Words},
    invalid_field, record,
};

const HANDSHAKE_HEADERS: [&str; 5] =
    ["connection", "upgrade", "sec-websocket-key", "sec-websocket-version", "sec-websocket-extensions"];

record! {
    /// A WebSocket check: the opening handshake, and optionally a message to send and one to wait for.
    pub struct WebsocketSpec {
        ..options: LazyBox<WebsocketOptions>;
        ..request: LazyBox<RequestOptions>;
        ..tls: LazyBox<TlsOptions>;
    }
}

record! {
    /// What a WebSocket check offers, sends and expects.
    pub struct WebsocketOptions {
        /// Subprotocols to offer, of which the server must choose one
        subprotocols as "websocket_subprotocols": Vec<String>
            => Words(8).at("subprotocols", "websocket.subprotocols").since(FeatureLevel::V2);
        /// A text message to send once connected
        send as "websocket_send": Secret
            => Document(64 << 10).at("send", "websocket.send").common().sensitive().since(FeatureLevel::V2);
        /// Text that one message must contain, within the first 1 MiB of messages
        expect as "websocket_expect": String => Text(4096).at("expect", "websocket.expect").common().since(FeatureLevel::V2);
    }
}

impl CheckType for WebsocketSpec {
    fn target_form(&self) -> Option<TargetForm> {
        Some(TargetForm::WebsocketUrl)
    }

    fn validate(&self, check: &Check) -> Result<(), Invalid> {
        let url = check.target_websocket_url()?;
        self.request.validate(!url.username().is_empty() || url.password().is_some())?;
        if url.scheme() == "ws" && *self.tls != TlsOptions::default() {
            return Err(invalid_field!("TLS options have no effect unless {target} starts with wss://", target));
        }
        // A subprotocol is a token, as the name of a header is.
        if self.options.subprotocols.iter().any(|name| name.parse::<HeaderName>().is_err()) {
            return Err(invalid_field!(
                "{websocket_subprotocols} must be single words, such as graphql-transport-ws",
                websocket_subprotocols
            ));
        }
        for name in self.request.parsed_headers()?.keys() {
            let is_duplicate = name == "sec-websocket-protocol" && !self.options.subprotocols.is_empty();
            if HANDSHAKE_HEADERS.contains(&name.as_str()) || is_duplicate {
                return Err(invalid_field!("{headers} cannot set {name}, which the handshake sets", headers));
            }
        }
        Ok(())
    }

    fn tls(&self) -> Option<&TlsOptions> {
        Some(&self.tls)
    }
}
