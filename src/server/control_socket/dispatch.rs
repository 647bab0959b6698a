//! Maps each call on the control socket to its method of the [`Service`].

use serde::Serialize;

use crate::{
    cluster::CheckListing,
    engine::state::Refusal,
    model::Scope,
    net::frame,
    protocol::{
        MAX_CONTROL_RESPONSE,
        control::{Applied, Call, Request},
        status::{CheckStatus, Status},
    },
    server::service::Service,
};

/// A type whose JSON can be read as a `T`. It lets a large response be written without being built in memory.
trait SerializesAs<T>: Serialize {}

impl<T: Serialize> SerializesAs<T> for T {}
impl SerializesAs<Vec<CheckStatus>> for CheckListing {}
impl SerializesAs<Status> for Status<CheckListing> {}

/// Carries out a request, and returns the frame of its response.
pub async fn dispatch(service: &Service, request: Request) -> Vec<u8> {
    /// An arm whose result is not of the response type that its call declares does not compile.
    macro_rules! routes {
        ($($call:ident($arguments:pat) => $result:expr,)*) => {
            match request {
                $(Request::$call(call) => {
                    let $arguments = *call;
                    encode::<crate::protocol::control::$call>($result)
                })*
            }
        };
    }

    routes! {
        GetCluster(_) => Ok(service.cluster_status().await),
        GetStatus(_) => Ok(service.status().await),
        GetOccasion(_) => Ok(service.sender_info()),
        Examine(_) => Ok(service.diagnose().await),

        ListChecks(_) => service.list_checks().await,
        ListChecksAfter(call) => service.list_checks_after(call.after).await,
        ListAlerts(_) => service.list_alerts().await,
        ListChecksWithSameDisplayName(call) => service.checks_with_same_display_name(&call.reference).await,
        ListPages(_) => service.list_pages().await,
        GetPage(call) => service.page(&call.reference).await,
        ListSilences(_) => service.list_silences().await,
        ListAnnouncements(_) => service.list_announcements().await,
        ListDeliveries(call) => service.list_deliveries(call.alert).await,
        GetCheck(call) => service.check(&call.reference).await,
        GetAlert(call) => service.alert(&call.reference).await,
        GetItems(_) => service.items().await,
        GetItemsNamed(call) => service.items_named(&call.checks).await,
        GetChecksAfter(call) => service.checks_after(call.after).await,
        Watch(call) => service.watch(call.after, call.master_term, call.only_managed.unwrap_or_default()).await,
        ExplainCheck(call) => service.explain_check(&call.reference).await,
        SurveyAddresses(call) => service.survey_addresses(&call.reference).await,
        ProbeCheck(call) => service.probe_check(&call.reference).await,
        GetHistory(call) => service.history(&call.reference, call.period).await,
        GetReport(call) => service.uptime_report(call.period, &call.selector, call.group_by, &Scope::All).await,
        GetLatency(call) => service.latency(&call.reference, call.range).await,
        Mutate(call) => service.mutate(call.mutation, call.manager, service.os_user(call.user)).await,
        TestCheck(call) => service.test_check(&call.reference, call.transition).await,
        TestAlert(call) => service.test_alert(&call.reference).await,

        ListIncidents(call) => service.list_incidents(&call.filter).await,
        GetIncident(call) => service.incident(&call.reference, &Scope::All).await,
        ActOnIncidents(call) => {
            service.act_on_incidents(&call.target, call.action, service.os_user(call.user), &Scope::All).await
        },

        ListEvents(_) => service.list_events().await,
        ListTokens(_) => service.list_enrollment_tokens().await,
        CreateToken(call) => service.create_enrollment_token(call).await,
        CreateProbeCredential(call) => {
            service.create_probe_credential(call.name, call.location, service.os_user(call.user)).await
        },
        InspectNode(call) => service.inspect_node(&call.address).await,
        AddNode(call) => service.add_node(&call.address, &call.fingerprint).await,
        RemoveNode(call) => service.remove_node(call.node, service.os_user(call.user)).await,
        StepDown(call) => service.step_down(call.to).await,
        GetAutoFinalize(_) => service.auto_finalize().await,
        FinalizeUpgrade(_) => service.finalize_upgrade().await,
        TakeBackup(call) => service.backup(call.without_history.unwrap_or_default()).await,
        RotateKey(_) => service.rotate_key().await,
        GetClusterSecret(_) => service.cluster_secret().await,

        CreateApiToken(call) => service.create_api_token(call.token, service.os_user(call.user)).await,
        ListApiTokens(_) => service.list_api_tokens().await,
        RevokeApiToken(call) => service.revoke_api_token(&call.reference, service.os_user(call.user)).await,
        CreateLoginLink(call) => service.create_login_link(call.binding, call.ttl, service.os_user(call.user)).await,
        ListAudit(call) => service.list_audit(&call.filter).await,
        ApplyItems(_) => Err::<Applied, _>(Refusal::invalid("on the socket, `qu apply` compares the items itself")),

        TakeReviewRequests(_) => Ok(service.access_reviews.take_requests().await),
        AnswerReview(call) => {
            service.access_reviews.answer(call.id, call.answer);
            Ok(())
        },
        SetZone(call) => service.set_zone(call.zone).await,
        ReportOperator(call) => {
            service.report_operator(call.report, call.health);
            Ok(())
        },
        GetOperatorHealth(_) => service.operator_health().await,
        GetOperatorView(call) => service.operator_view(&call.checks).await,
        GetOperatorItems(call) => service.operator_items(&call.checks).await,
        ProbeEndpoints(call) => service.probe_endpoints(&call.reference, &call.endpoints).await,
        RecordDiagnosis(call) => service.record_diagnosis(&call.reference, &call.text, call.may_remind).await,
        ReportJob(call) => service.report_job(&call.reference, call.report).await,
    }
}

/// The frame of the response to a call of type `C`. A response that is too large becomes an error.
fn encode<C: Call>(result: Result<impl SerializesAs<C::Response>, Refusal>) -> Vec<u8> {
    frame::encode(&result, MAX_CONTROL_RESPONSE).unwrap_or_else(|error| encode_error(error.to_string()))
}

/// The frame of an error, which is a valid response to any call.
pub fn encode_error(message: String) -> Vec<u8> {
    frame::encode(&Err::<(), _>(Refusal::invalid(message)), MAX_CONTROL_RESPONSE).unwrap_or_default()
}
