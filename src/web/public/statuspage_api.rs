//! The read routes of Atlassian Statuspage's `/api/v2`, which many widgets and aggregators poll.

use axum::http::header;
use serde_json::{Value, json};

use super::{Rendered, snapshot::View};
use crate::{
    engine::status_page::{Component, ComponentState, Entry, EntryKind, Stage, Update, short_digest},
    model::{Impact, UpdateStatus, text::format_timestamp},
};

/// As many as Statuspage returns.
const MAX_ENTRIES: usize = 50;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Endpoint {
    Summary,
    Status,
    Components,
    Incidents,
    UnresolvedIncidents,
    Maintenances,
    UpcomingMaintenances,
    ActiveMaintenances,
}

impl Endpoint {
    pub const ALL: [(&str, Self); 8] = [
        ("/api/v2/summary.json", Self::Summary),
        ("/api/v2/status.json", Self::Status),
        ("/api/v2/components.json", Self::Components),
        ("/api/v2/incidents.json", Self::Incidents),
        ("/api/v2/incidents/unresolved.json", Self::UnresolvedIncidents),
        ("/api/v2/scheduled-maintenances.json", Self::Maintenances),
        ("/api/v2/scheduled-maintenances/upcoming.json", Self::UpcomingMaintenances),
        ("/api/v2/scheduled-maintenances/active.json", Self::ActiveMaintenances),
    ];
}

/// Writes the objects of one page.
struct Writer<'a> {
    view: &'a View,
    base_url: &'a str,
    /// When the data was last known to be right.
    updated_at: String,
}

pub fn render(view: &View, endpoint: Endpoint, base_url: &str) -> Rendered {
    let writer = Writer { view, base_url, updated_at: format_timestamp(view.current_at.unwrap_or(view.status.now)) };
    let is_at = |stage| move |entry: &Entry| entry.latest().stage == stage;
    let mut body = match endpoint {
        Endpoint::Summary => json!({
            "status": writer.status(),
            "components": writer.components(),
            "incidents": writer.incidents(Entry::is_open),
            "scheduled_maintenances": writer.maintenances(Entry::is_open),
        }),
        Endpoint::Status => json!({ "status": writer.status() }),
        Endpoint::Components => json!({ "components": writer.components() }),
        Endpoint::Incidents => json!({ "incidents": writer.incidents(|_| true) }),
        Endpoint::UnresolvedIncidents => json!({ "incidents": writer.incidents(Entry::is_open) }),
        Endpoint::Maintenances => json!({ "scheduled_maintenances": writer.maintenances(|_| true) }),
        Endpoint::UpcomingMaintenances => {
            json!({ "scheduled_maintenances": writer.maintenances(is_at(Stage::Scheduled)) })
        }
        Endpoint::ActiveMaintenances => {
            json!({ "scheduled_maintenances": writer.maintenances(is_at(Stage::InProgress)) })
        }
    };
    body["page"] = writer.page();
    let header = Some((header::ACCESS_CONTROL_ALLOW_ORIGIN, "*".to_owned()));
    Rendered { header, ..Rendered::new("application/json; charset=utf-8", body.to_string()) }
}

impl Writer<'_> {
    fn page(&self) -> Value {
        json!({
            "id": self.view.id,
            "name": self.view.title,
            "url": self.base_url.strip_suffix('/').filter(|url| !url.is_empty()).unwrap_or("/"),
            "time_zone": "Etc/UTC",
            "updated_at": self.updated_at,
        })
    }

    /// Statuspage has no word for an unknown state. It must not read as operational, so it counts as minor.
    fn status(&self) -> Value {
        let status = &self.view.status;
        let headline = status.headline();
        let all_down = || status.components.iter().all(|component| component.state == ComponentState::Down);
        let (indicator, description) = match headline.state {
            ComponentState::Up => ("none", "All Systems Operational"),
            ComponentState::Unknown => ("minor", headline.text.as_str()),
            ComponentState::Maintenance => ("maintenance", "Service Under Maintenance"),
            ComponentState::Degraded => ("minor", "Minor Service Outage"),
            ComponentState::Down if status.impact() == Impact::Critical || all_down() => {
                ("critical", "Major Service Outage")
            }
            ComponentState::PartlyDown | ComponentState::Down => ("major", "Partial System Outage"),
        };
        json!({ "indicator": indicator, "description": description })
    }

    /// A group is a component too, which lists its members.
    fn components(&self) -> Vec<Value> {
        let mut list = Vec::new();
        let mut position = 0;
        for members in self.view.status.components.chunk_by(|one, next| one.group == next.group) {
            let title = &members[0].group;
            if title.is_empty() {
                list.extend(
                    members.iter().zip(position + 1..).map(|(member, position)| self.component(member, position)),
                );
                position += members.len();
                continue;
            }
            position += 1;
            let worst = members.iter().map(|member| member.state).max().unwrap_or(ComponentState::Unknown);
            let mut group = self.component_fields(&group_id(title), title, worst, position);
            group["group"] = true.into();
            group["components"] = members.iter().map(|member| member.id.as_str()).collect();
            list.push(group);
            list.extend(members.iter().zip(1..).map(|(member, position)| self.component(member, position)));
        }
        list
    }

    fn component(&self, Component { id, name, group, description, state, .. }: &Component, position: usize) -> Value {
        let mut fields = self.component_fields(id, name, *state, position);
        fields["description"] = json!((!description.is_empty()).then_some(description));
        fields["group_id"] = json!((!group.is_empty()).then(|| group_id(group)));
        fields
    }

    fn component_fields(&self, id: &str, name: &str, state: ComponentState, position: usize) -> Value {
        json!({
            "id": id,
            "page_id": self.view.id,
            "name": name,
            "status": component_status(state),
            "monitored": state != ComponentState::Unknown,
            "position": position,
            "description": null,
            "group": false,
            "group_id": null,
            "showcase": true,
            "only_show_if_degraded": false,
            "start_date": null,
            "created_at": self.updated_at,
            "updated_at": self.updated_at,
        })
    }

    /// Announced incidents, and the outages that none of them tells of.
    fn incidents(&self, is_wanted: impl Fn(&Entry) -> bool) -> Vec<Value> {
        let outages = self.view.status.outages(MAX_ENTRIES);
        let entries = self.view.status.timeline(&outages, |entry| entry.kind == EntryKind::Incident);
        entries.into_iter().filter(|entry| is_wanted(entry)).take(MAX_ENTRIES).map(|it| self.incident(it)).collect()
    }

    fn maintenances(&self, is_wanted: impl Fn(&Entry) -> bool) -> Vec<Value> {
        let entries = self.view.status.posts.iter().filter(|it| it.kind == EntryKind::Maintenance && is_wanted(it));
        let maintenance = |entry: &Entry| {
            let mut fields = self.incident(entry);
            fields["impact"] = "maintenance".into();
            fields["scheduled_for"] = format_timestamp(entry.started).into();
            fields["scheduled_until"] = json!(entry.ends.map(format_timestamp));
            fields
        };
        entries.take(MAX_ENTRIES).map(maintenance).collect()
    }

    fn incident(&self, entry: &Entry) -> Value {
        let monitoring = entry.updates.iter().rfind(|it| it.stage == Stage::Incident(UpdateStatus::Monitoring));
        let components = self.view.status.components.iter().zip(1..);
        let affected = components.filter(|(component, _)| entry.components.contains(&component.name));
        let updates = entry.updates.iter().zip((1..=entry.updates.len()).rev());
        json!({
            "id": entry.id,
            "page_id": self.view.id,
            "name": entry.title,
            "status": update_status(entry.latest().stage),
            "impact": entry.impact,
            "shortlink": format!("{}incidents/{}", self.base_url, entry.id),
            "created_at": format_timestamp(entry.created()),
            "started_at": format_timestamp(entry.started),
            "updated_at": format_timestamp(entry.updated()),
            "monitoring_at": monitoring.map(|update| format_timestamp(update.at)),
            "resolved_at": entry.ends.filter(|_| !entry.is_open()).map(format_timestamp),
            "incident_updates": Vec::from_iter(updates.map(|(update, number)| incident_update(entry, update, number))),
            "components": Vec::from_iter(affected.map(|(component, position)| self.component(component, position))),
        })
    }
}

fn incident_update(entry: &Entry, update: &Update, number: usize) -> Value {
    let is_resolved = update.stage == Stage::Incident(UpdateStatus::Resolved);
    let during = component_status(ComponentState::of_impact(entry.impact));
    let (old, new) = if is_resolved { (during, "operational") } else { ("operational", during) };
    let affected =
        |name: &String| json!({ "code": short_digest(name), "name": name, "old_status": old, "new_status": new });
    json!({
        "id": format!("{}-{number}", entry.id),
        "incident_id": entry.id,
        "status": update_status(update.stage),
        "body": if update.text.is_empty() { update.stage.label() } else { &update.text },
        "created_at": format_timestamp(update.at),
        "display_at": format_timestamp(update.at),
        "updated_at": format_timestamp(update.edited_at.unwrap_or(update.at)),
        "affected_components": Vec::from_iter(update.components.iter().map(affected)),
    })
}

/// A component may have the same name as a group.
fn group_id(title: &str) -> String {
    short_digest(&format!("group\n{title}"))
}

fn component_status(state: ComponentState) -> &'static str {
    match state {
        ComponentState::Up => "operational",
        ComponentState::Maintenance => "under_maintenance",
        ComponentState::Unknown | ComponentState::Degraded => "degraded_performance",
        ComponentState::PartlyDown => "partial_outage",
        ComponentState::Down => "major_outage",
    }
}

fn update_status(stage: Stage) -> &'static str {
    match stage {
        Stage::Incident(status) => status.word(),
        Stage::Posted | Stage::Detected => "investigating",
        Stage::Scheduled => "scheduled",
        Stage::InProgress => "in_progress",
        Stage::Completed => "completed",
    }
}
