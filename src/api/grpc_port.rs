//! Lists the services of a gRPC port. A new gRPC frontend is registered here.

use std::sync::Arc;

use axum::{http::Method, middleware::map_response};
use hyper_util::service::TowerToHyperService;
use tonic::service::Routes;
use tonic_health::ServingStatus;
use tonic_reflection::server::{Builder, Error};

use super::{
    Context,
    auth::{Access, AccessPolicy, PortKind},
    dna, firehose,
    grpc::{Port, call},
    listen::Handler,
};
use crate::chain::ChainName;

const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/services.bin"));
/// A health check needs no credential, so it must not be able to take much memory.
const MAX_HEALTH_BYTES: usize = 4 << 10;

/// Every call needs read scope, except health checks.
pub const POLICY: AccessPolicy = AccessPolicy { port: PortKind::Grpc, rules: &[access] };

/// Each frontend gets its chain from [`Port::chain`], which checks the sender's permissions. Reflection
/// shows nothing that is stored.
fn access(_: &Method, path: &str) -> Option<Access> {
    let is_health = path.starts_with("/grpc.health.v1.Health/");
    Some(if is_health { Access::OPEN } else { Access::READ.checking_permissions() })
}

/// Builds the handler of one gRPC port: the frontends, health checks and reflection.
pub async fn service(
    context: Arc<Context>,
    default_chain: Option<ChainName>,
) -> Result<impl Handler, Error> {
    // The empty name stands for the whole server.
    let names = ["", dna::v1alpha2::SERVICE_NAME, dna::v2::SERVICE_NAME]
        .into_iter()
        .chain(firehose::SERVICE_NAMES);
    let (mut reporter, health) = tonic_health::server::health_reporter();
    for name in names.clone() {
        reporter.set_service_status(name, ServingStatus::Serving).await;
    }
    let draining = context.draining.clone();
    tokio::spawn(async move {
        draining.cancelled().await;
        for name in names {
            reporter.set_service_status(name, ServingStatus::NotServing).await;
            // This ends the open watches, which would hold up the drain.
            reporter.clear_service_status(name).await;
        }
    });

    let reflection = || {
        Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let port = Port { context, default_chain };
    let routes = firehose::add_services(Routes::default(), &port)
        .add_service(dna::v1alpha2::service(port.clone()))
        .add_service(dna::v2::service(port))
        .add_service(health.max_decoding_message_size(MAX_HEALTH_BYTES))
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?);
    Ok(TowerToHyperService::new(
        routes.prepare().into_axum_router().layer(map_response(call::attach)),
    ))
}
