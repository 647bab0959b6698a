//! The options of a push check.

use jiff::Timestamp;

use super::{Check, CheckType, CronDialect, CronSchedule, ProbeSpec, TargetForm};
use crate::model::{
    FeatureLevel, Invalid, LazyBox, Period, Record, Secret,
    Shape::{self, Switch, Text},
    invalid_field, record,
    text::printable,
};

const MIN_TOKEN_LENGTH: usize = 16;

record! {
    /// A push check: a job calls a URL at each interval or on a schedule, and the check is down when a call is late.
    pub struct PushSpec {
        /// The secret part of the URL that the job calls
        token as "push_token": Secret => Text(128).at("token", "push.token").secret().required();
        /// How late the job may be, and how long it may run after /start [default: 1m]
        grace as "push_grace": Period = Period::seconds(60) => Shape::up_to_hours(31 * 24).at("grace", "push.grace").common();
        ..options: LazyBox<PushOptions>;
    }
}

record! {
    /// The options of a push check that not every one sets.
    pub struct PushOptions {
        /// When the job runs, as in a crontab: '30 2 * * 1-5' or @daily. It replaces the interval
        schedule as "push_schedule": String
            => Text(512).at("schedule", "push.schedule").common().since(FeatureLevel::V2).in_notifications();
        /// The time zone of the schedule, as in Europe/Berlin [default: UTC]
        time_zone as "push_time_zone": String
            => Text(64).at("time-zone", "push.timeZone").common().since(FeatureLevel::V2).in_notifications();
        /// The Healthchecks slug or Gatus key that selects it among the checks with its token [default: its name]
        slug as "push_slug": String => Text(200).at("slug", "push.slug").since(FeatureLevel::V2);
        /// The CronJob in this namespace whose Jobs report to the check, which then needs no token
        cron_job as "push_cron_job": String => Text(253).at("", "push.cronJob").since(FeatureLevel::V2);
        /// Accept a token that is short or has punctuation, to keep the one that a job used with another monitor
        allow_weak_token as "push_allow_weak_token": bool
            => Switch.at("allow-weak-token", "push.allowWeakToken").since(FeatureLevel::V2);
    }
}

impl PushSpec {
    /// Whether the token is long enough, and needs no escaping in a URL.
    pub fn has_strong_token(&self) -> bool {
        let token = self.token.expose();
        token.len() >= MIN_TOKEN_LENGTH
            && token.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    }

    pub fn has_schedule(&self) -> bool {
        !self.options.schedule.is_empty()
    }

    /// The parsed schedule, if it has one. A stored schedule fails only on a node that does not know its time zone.
    pub fn schedule(&self) -> Option<Result<CronSchedule, Invalid>> {
        let dialect = if self.options.cron_job.is_empty() { CronDialect::Debian } else { CronDialect::Kubernetes };
        self.has_schedule().then(|| CronSchedule::parse_as(dialect, &self.options.schedule, &self.options.time_zone))
    }

    /// The schedule and its time zone on one line, as in `30 2 * * 1-5 Europe/Berlin`. Empty if it has none.
    pub fn schedule_text(&self) -> String {
        printable(&format!("{} {}", self.options.schedule, self.options.time_zone))
    }

    fn validate_token(&self) -> Result<(), Invalid> {
        if !self.options.allow_weak_token && !self.has_strong_token() {
            return Err(invalid_field!(
                "{push_token} must be {MIN_TOKEN_LENGTH} or more letters, digits, - and _; try `openssl rand -hex 16`, \
                 or keep an existing token with {push_allow_weak_token}",
                push_token,
                push_allow_weak_token
            ));
        }
        if !self.token.expose().bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(invalid_field!("{push_token} must be printable ASCII, without spaces", push_token));
        }
        Ok(())
    }

    fn validate_schedule(&self) -> Result<(), Invalid> {
        match self.schedule().transpose()? {
            None if !self.options.time_zone.is_empty() => {
                Err(invalid_field!("{push_time_zone} needs {push_schedule}", push_time_zone, push_schedule))
            }
            Some(schedule) if schedule.next_after(Timestamp::UNIX_EPOCH).is_none() => {
                Err(invalid_field!("{push_schedule} never runs: none of its months has such a day", push_schedule))
            }
            _ => Ok(()),
        }
    }
}

impl CheckType for PushSpec {
    fn target_form(&self) -> Option<TargetForm> {
        None
    }

    fn validate(&self, _: &Check) -> Result<(), Invalid> {
        self.validate_token()?;
        if self.options.slug.contains(|c: char| c == '/' || c.is_whitespace() || c.is_control()) {
            return Err(invalid_field!("{push_slug} is one part of a URL's path, without / or spaces", push_slug));
        }
        self.validate_schedule()
    }
}

impl Check {
    /// Its push options. They are all unset for another type.
    pub fn push_spec(&self) -> &PushSpec {
        if let ProbeSpec::Push(push) = &*self.spec { push } else { PushSpec::defaults() }
    }

    /// The secret part of the URL that a push check's job calls. Empty for another type.
    pub fn push_token(&self) -> &Secret {
        &self.push_spec().token
    }

    /// Sets the token of a push check. It does nothing for another type.
    pub fn set_push_token(&mut self, token: Secret) {
        if let ProbeSpec::Push(push) = &mut *self.spec {
            push.token = token;
        }
    }

    pub fn follows_cron_job(&self) -> bool {
        !self.push_spec().options.cron_job.is_empty()
    }

    /// Gives a check that follows a CronJob the token that `token` makes, unless it has one. Every push check needs one.
    pub fn provide_token(&mut self, token: impl FnOnce() -> Secret) {
        if self.follows_cron_job() && self.push_token().is_empty() {
            self.set_push_token(token());
        }
    }

    /// How late a push check's job may be.
    pub fn push_grace(&self) -> Period {
        self.push_spec().grace
    }

    /// The path that a push check's job calls, which contains the token. `None` for another type.
    pub fn push_path(&self) -> Option<String> {
        let ProbeSpec::Push(push) = &*self.spec else { return None };
        let encode = |text: &str| url::form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
        let token = encode(push.token.expose());
        let slug = encode(&push.options.slug);
        let reads_as_action = ["start", "log", "fail"].contains(&slug.as_str()) || slug.parse::<i64>().is_ok();
        Some(match slug.as_str() {
            "" => format!("/push/{token}"),
            _ if reads_as_action => format!("/ping/{token}/{slug}/0"),
            _ => format!("/ping/{token}/{slug}"),
        })
    }

    /// When a push check expects its job, as in `every 1h` or `cron 30 2 * * 1-5 Europe/Berlin`.
    pub(super) fn expected_times(&self) -> String {
        let push = self.push_spec();
        if push.has_schedule() {
            format!("cron {}", push.schedule_text())
        } else {
            format!("every {:#}", self.interval)
        }
    }
}
