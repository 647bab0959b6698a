//! Converts notifications to alerts.

use std::collections::BTreeSet;

use serde_json::Value;
use url::Url;

use super::{Database, Index, parse_json, related, set_login, text};
use crate::{
    model::{Alert, AlertKind::*, ChannelSpec, Invalid, Period, alert::SmtpTls, invalid, text::printable},
    resources::import::{
        channels::{Channel, channel, split_list},
        conversion::Conversion,
        source::SourceSettings,
    },
};

const MAX_REMINDER_SECONDS: u64 = 7 * 86_400;

#[rustfmt::skip]
const CHANNELS: [Channel; 16] = [
    channel("discord", Discord, &[("discordWebhookUrl", "discord_webhook")]),
    channel("GoogleChat", GoogleChat, &[("googleChatWebhookURL", "googlechat_webhook")]),
    channel("gotify", Gotify, &[("gotifyserverurl", "gotify_url"), ("gotifyapplicationToken", "gotify_token")]),
    channel("matrix", Matrix, &[
        ("homeserverUrl", "matrix_url"), ("accessToken", "matrix_token"), ("internalRoomId", "matrix_room"),
    ]),
    channel("mattermost", Mattermost, &[
        ("mattermostWebhookUrl", "mattermost_webhook"), ("mattermostchannel", "mattermost_channel"),
    ]),
    channel("ntfy", Ntfy, &[("ntfyserverurl", "ntfy_url"), ("ntfytopic", "ntfy_topic")]),
    channel("PagerDuty", PagerDuty, &[
        ("pagerdutyIntegrationKey", "pagerduty_routing_key"), ("pagerdutyIntegrationUrl", "pagerduty_url"),
    ]),
    channel("pushover", Pushover, &[("pushoverapptoken", "pushover_token"), ("pushoveruserkey", "pushover_user")]),
    channel("rocket.chat", RocketChat, &[("rocketwebhookURL", "rocketchat_webhook")]),
    channel("signal", Signal, &[
        ("signalURL", "signal_url"), ("signalNumber", "signal_from"), ("signalRecipients", "signal_to"),
    ]),
    channel("slack", Slack, &[("slackwebhookURL", "slack_webhook")]),
    channel("smtp", Smtp, &[
        ("smtpHost", "smtp_host"), ("smtpPort", "smtp_port"), ("smtpFrom", "smtp_from"), ("smtpTo", "smtp_to"),
        ("smtpUsername", "smtp_user"), ("smtpPassword", "smtp_password"),
    ]),
    channel("teams", Teams, &[("webhookUrl", "teams_webhook")]),
    channel("telegram", Telegram, &[
        ("telegramBotToken", "telegram_token"), ("telegramChatID", "telegram_chat"),
        ("telegramMessageThreadID", "telegram_thread"), ("telegramServerUrl", "telegram_url"),
    ]),
    // A messaging service comes last, because it replaces the number.
    channel("twilio", Twilio, &[
        ("twilioAccountSID", "twilio_account"), ("twilioApiKey", "twilio_user"), ("twilioAuthToken", "twilio_token"),
        ("twilioToNumber", "twilio_to"), ("twilioFromNumber", "twilio_from"), ("twilioMessagingServiceSID", "twilio_from"),
    ]),
    channel("webhook", Webhook, &[("webhookURL", "webhook_url")]),
];

/// The notifications, and which monitors have them.
pub struct Notifications<'a> {
    by_id: Index<'a>,
    of_monitors: Index<'a>,
}

impl<'a> Notifications<'a> {
    /// Makes an alert of each notification. One that is "default enabled" only starts out ticked for a new monitor.
    pub fn convert(database: &'a Database, conversion: &mut Conversion) -> Self {
        for row in database.rows("notification") {
            add_alert(row, Period::default(), conversion);
        }
        Self {
            by_id: database.index("notification", "id"),
            of_monitors: database.index("monitor_notification", "monitor_id"),
        }
    }

    /// The names of a monitor's alerts. If it resends notifications, they are copies that send reminders.
    ///
    /// It skips the notifications whose ids are in `attached`, and adds the others to it.
    pub fn alerts_of(&self, monitor: &Value, attached: &mut BTreeSet<i64>, conversion: &mut Conversion) -> Vec<String> {
        let number = |column: &str| monitor[column].as_u64().unwrap_or(0);
        let remind_every =
            Period::seconds(number("resend_interval").saturating_mul(number("interval")).min(MAX_REMINDER_SECONDS));
        let links = related(&self.of_monitors, &monitor["id"]).iter();
        let links = links.filter(|link| link["notification_id"].as_i64().is_some_and(|id| attached.insert(id)));
        let rows = links.flat_map(|link| related(&self.by_id, &link["notification_id"]));
        rows.filter_map(|row| add_alert(row, remind_every, conversion)).collect()
    }
}

fn add_alert(row: &Value, remind_every: Period, conversion: &mut Conversion) -> Option<String> {
    let name = printable(&text(&row["name"]));
    let mut config = SourceSettings::new(format!("notification {name}"), parse_json(&row["config"]));
    let converted = convert_config(name, &mut config).map(|alert| Alert { remind_every, ..alert });
    if row["is_default"] == 1 {
        config.note("it notifies of the same checks as before; make it a default alert to cover new ones too");
    }
    // A configuration also has what was typed for other types before this one was chosen.
    config.remaining = Value::Null;
    conversion.add_alert(config, converted)
}

fn convert_config(name: String, config: &mut SourceSettings) -> Result<Alert, Invalid> {
    let kind = config.take_text("type");
    let Some(channel) = CHANNELS.iter().find(|channel| channel.name == kind) else {
        return Err(invalid!("qu has no {kind:.30} channel; an Apprise API server may reach it"));
    };
    let mut alert = channel.convert(name, config)?;
    match &mut *alert.spec {
        ChannelSpec::Smtp(smtp) => {
            smtp.tls = match (config.take_bool("smtpSecure", false), config.take_bool("smtpIgnoreSTARTTLS", false)) {
                (true, _) => SmtpTls::Implicit,
                (false, true) => SmtpTls::None,
                (false, false) => SmtpTls::Opportunistic,
            };
            smtp.to.extend(split_list(&config.take_text("smtpCC")));
            config.refuse("smtpBCC", "add a second alert for those recipients, whom the others would see here");
            config.refuse("smtpIgnoreTLSError", "give the alert the server's CA, because qu verifies every channel");
            config.refuse("smtpDkimDomain", "qu does not sign mail");
        }
        ChannelSpec::Ntfy(ntfy) => match config.take_text("ntfyAuthenticationMethod").as_str() {
            "accessToken" => ntfy.token = config.take_text("ntfyaccesstoken").into(),
            "usernamePassword" => ntfy.url = with_login(ntfy.url.expose(), config)?.into(),
            _ => {}
        },
        ChannelSpec::Webhook(webhook) => {
            let headers = parse_json(&config.take("webhookAdditionalHeaders"));
            webhook.headers = headers
                .as_object()
                .into_iter()
                .flatten()
                .map(|(name, value)| (name.clone(), text(value).into()))
                .collect();
            config.problem("qu posts its own JSON; give the alert a body template if the receiver needs Kuma's");
        }
        ChannelSpec::Discord(_) if !["", "channel"].contains(&config.take_text("discordChannelType").as_str()) => {
            config.problem("its forum post or thread; add ?thread_id=ID to the webhook");
        }
        ChannelSpec::Slack(_) if config.take_nonempty("slackchannel").is_some() => {
            config.note("qu posts to the webhook's own channel")
        }
        ChannelSpec::RocketChat(_) => config.refuse("rocketchannel", "qu posts to the webhook's own channel"),
        _ => {}
    }
    config.note("qu words and ranks its own messages, so templates, priorities, sounds and mentions are left out");
    Ok(alert)
}

fn with_login(url: &str, config: &mut SourceSettings) -> Result<String, Invalid> {
    let mut url = Url::parse(url).map_err(|_| invalid!("its server is not a URL"))?;
    set_login(&mut url, &config.take_text("ntfyusername"), &config.take_text("ntfypassword"));
    Ok(url.into())
}
