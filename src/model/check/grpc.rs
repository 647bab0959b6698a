//! The options of a gRPC check.

use super::{Check, CheckType, OAuth2Options, RequestOptions, TargetForm, TlsOptions};
use crate::model::{
    Invalid, LazyBox,
    Shape::{Switch, Text},
    invalid_field, record,
};

record! {
    /// A gRPC check: one call of the standard health service.
    pub struct GrpcSpec {
        /// The service whose health to ask for [default: the whole server]
        service as "grpc_service": String => Text(512).at("service", "grpc.service").common();
        /// Connect with TLS
        uses_tls as "grpc_tls": bool => Switch.at("tls", "grpc.tls").common().destination();
        ..request: LazyBox<RequestOptions>;
        ..oauth2: LazyBox<OAuth2Options>;
        ..tls: LazyBox<TlsOptions>;
    }
}

impl CheckType for GrpcSpec {
    fn target_form(&self) -> Option<TargetForm> {
        Some(TargetForm::HostAndPort)
    }

    fn validate(&self, _: &Check) -> Result<(), Invalid> {
        self.request.validate(false)?;
        self.oauth2.validate(&self.request, false)?;
        if !self.uses_tls && *self.tls != TlsOptions::default() {
            return Err(invalid_field!("TLS options have no effect without {grpc_tls}", grpc_tls));
        }
        Ok(())
    }

    fn tls(&self) -> Option<&TlsOptions> {
        Some(&self.tls)
    }
}
